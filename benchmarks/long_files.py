"""Runs a command on one recording, repeated to each length as 48 kHz stereo, and prints its CPU time and peak memory.

python -m benchmarks.long_files song.wav --minutes 6 60 -- transcribe --model piano
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from jaxslots.io import audio as audio_io
from jaxslots.io.buffer import cut
from jaxslots.metrics.transcription import matches
from jaxslots.music import note_table
from jaxslots.music.parts import read_parts, sounding_notes

_RATE, _PERIOD_SECONDS = 48_000, 60
_BEAT_SECONDS = 0.07  # The usual tolerance.


def _note_drift(midi: Path, minutes: int) -> str:
    notes = sounding_notes(read_parts(midi))
    starts = (0, (minutes - 1) * _PERIOD_SECONDS)
    first, last = (note_table.excerpt(notes, start, start + _PERIOD_SECONDS) for start in starts)
    rows, columns = matches(first, last)
    shift = np.median(last["onset"][columns] - first["onset"][rows])
    again = f"{len(rows)} of the first minute's {len(first)} are in the last"
    return f"{len(notes)} notes; {again}, {1000 * shift:+.1f} ms off"


def _beat_drift(summary: Path, minutes: int) -> str:
    beats = np.array(json.loads(summary.read_text())["beats"])
    first, last = beats[beats < _PERIOD_SECONDS], beats - (minutes - 1) * _PERIOD_SECONDS
    shifts = last[np.abs(last - first[:, None]).argmin(1)] - first
    again = f"{(np.abs(shifts) < _BEAT_SECONDS).sum()} of the first minute's {len(first)} are in the last"
    return f"{len(beats)} beats; {again}, {1000 * np.median(shifts):+.1f} ms off"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("audio", help="its first minute is repeated")
    parser.add_argument("--minutes", type=int, nargs="+", default=(6, 60))
    parser.add_argument("command", nargs="+", help="after --")
    args = parser.parse_args()
    minute = np.outer(cut(audio_io.read(args.audio).mono(_RATE), 0, _PERIOD_SECONDS * _RATE), (1, 0.7))
    minute *= 0.7 / np.abs(minute).max()
    for minutes in args.minutes:
        with tempfile.TemporaryDirectory() as folder:
            with soundfile.SoundFile(path := Path(folder, "long.wav"), "w", _RATE, 2, "PCM_16") as file:
                for _ in range(minutes):
                    file.write(minute)
            process = subprocess.Popen([sys.executable, "-m", "jaxslots", *args.command, path, "-o", folder])
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise SystemExit("the command failed")
            results = {path.with_suffix(".mid"): _note_drift, path.with_suffix(".json"): _beat_drift}
            drift = "".join(f"; {judge(file, minutes)}" for file, judge in results.items() if file.exists())
            seconds, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
            print(f"{minutes} minutes: {seconds:.0f} CPU seconds, {megabytes:.0f} MB{drift}", flush=True)


if __name__ == "__main__":
    main()
