"""`piano` beside basic-pitch and transkun on MAPS's Disklavier, in one run.

    python -m benchmarks.real_piano MAPS_FOLDER --minutes 10
    python -m benchmarks.real_piano MAPS_FOLDER --only piano basic-pitch --room hall

Each runs as its own command with its own defaults, and is scored by the MIDI files that it writes. `make peers` makes
the peers' environment. The rooms are simulated by image sources, which no training here uses. With `--minutes`, the
pieces' openings are joined into one file of that length: transkun takes about a CPU minute for each.
All are given mono at 16 kHz, which costs transkun its treble if the recordings have any.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile

from jaxslots.data.piano import disklavier, maps, recordings
from jaxslots.data.piano.performance import Performance
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import cut
from jaxslots.models.piano.scores import piece_scores, summarise
from jaxslots.music import note_table
from jaxslots.music.note_table import NoteTable
from jaxslots.music.synthesis.sampler import Wave

# The room's size, its reverberation time, and where the microphone stands. Lengths are in metres.
_ROOMS = {"hall": ((24, 15, 9), 2.0, (9, 5.5, 1.7)), "distant": ((12, 8, 3.5), 0.9, (11, 6.5, 1.0))}
_PIANO_AT = (3, 3.2, 1.1)
_SMALL_MICROPHONE_HERTZ, _NOISE_DB = (150, 5000), -30  # For "distant".
_PAUSE_SECONDS = 1.0  # Between joined pieces.


def room_response(room: str) -> Wave:
    """Its direct sound comes first, so that the labels keep their times."""
    import pyroomacoustics

    size, seconds, microphone = _ROOMS[room]
    absorption, order = pyroomacoustics.inverse_sabine(seconds, size)
    box = pyroomacoustics.ShoeBox(
        size, fs=RATE, materials=pyroomacoustics.Material(absorption), max_order=order, air_absorption=True
    )
    box.add_source(_PIANO_AT).add_microphone(microphone).compute_rir()
    return box.rir[0][0][round(np.linalg.norm(np.subtract(microphone, _PIANO_AT)) / box.c * RATE) :]


def recorded_in(room: str, response: Wave, sound: Wave) -> Wave:
    recorded = scipy.signal.oaconvolve(sound, response)[: len(sound)]
    if room == "distant":
        band = scipy.signal.butter(2, _SMALL_MICROPHONE_HERTZ, "bandpass", fs=RATE, output="sos")
        recorded = scipy.signal.sosfilt(band, recorded)
        recorded += np.random.default_rng(0).normal(0, recorded.std() * 10 ** (_NOISE_DB / 20), len(recorded))
    return recorded


def within(notes: NoteTable, start: float, seconds: float) -> NoteTable:
    """The notes that start in an excerpt, timed from its start and cut at its end."""
    notes = note_table.excerpt(notes[notes["onset"] >= start], start, start + seconds)
    notes["offset"] = notes["offset"].clip(None, seconds)
    return notes


def joined_scores(pieces: list[Performance], midi: Path, each: float) -> list[dict[str, float]]:
    both = recordings.midi_labels(midi)
    seconds = each - _PAUSE_SECONDS - 0.1
    rows = []
    for number, piece in enumerate(pieces):
        true = (
            None if notes is None else within(notes, 0, seconds) for notes in (piece.pedalled, piece.keys)
        )
        found = (within(notes, number * each, seconds) for notes in both)
        rows.append(piece_scores(Performance(piece.name, piece.sound, *true), *found))
    return rows


def commands(name: str, peers: Path, inputs: list[Path], output: Path) -> list[list[str | Path]]:
    if name == "basic-pitch":
        return [[peers / "bin/basic-pitch", "--model-serialization", "onnx", output, *inputs]]
    if name == "transkun":
        return [[peers / "bin/transkun", path, output / f"{path.stem}.mid"] for path in inputs]
    return [[sys.executable, "-m", "jaxslots", "transcribe", *inputs, "-o", output, "--model", name]]


def timed(todo: list[list[str | Path]], cache: Path) -> dict[str, float]:
    """Start-up counts, and jaxslots starts with nothing compiled."""
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    for command in todo:
        subprocess.run(
            command, check=True, stdout=subprocess.DEVNULL, env=os.environ | {"JAXSLOTS_CACHE": str(cache)}
        )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    busy = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return {"seconds": time.perf_counter() - started, "cpu_seconds": busy}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("maps")
    parser.add_argument("--peers", type=Path, default=Path(".venv-peers"))
    parser.add_argument(
        "--only", nargs="+", default=["piano", "basic-pitch", "transkun"], help="peers, or models"
    )
    parser.add_argument("--room", choices=_ROOMS)
    parser.add_argument("--minutes", type=float)
    args = parser.parse_args()
    pieces = [
        Performance(audio.stem, audio_io.read(audio).mono(RATE), *maps.read_labels(labels))
        for audio, labels in maps.recordings(args.maps).items()
        if audio.stem.endswith(disklavier.PIANOS)
    ]
    sounds = {piece.name: piece.sound for piece in pieces}
    if args.room:
        response = room_response(args.room)
        sounds = {name: recorded_in(args.room, response, sound) for name, sound in sounds.items()}
    if args.minutes:
        each = round(args.minutes * 60 * RATE / len(pieces))
        fade = ((each - np.arange(each)) / RATE - _PAUSE_SECONDS).clip(0, 0.1) * 10
        sounds = {"joined": np.concatenate([cut(sound, 0, each) * fade for sound in sounds.values()])}
    with tempfile.TemporaryDirectory() as scratch:
        inputs = [Path(scratch, f"{name}.wav") for name in sounds]
        for path, sound in zip(inputs, sounds.values(), strict=True):
            soundfile.write(path, sound * (0.8 / np.abs(sound).max() if args.room else 1), RATE)
        for name in args.only:
            output = Path(tempfile.mkdtemp(dir=scratch))
            todo = commands(name, args.peers, inputs, output)
            result = {"audio_seconds": sum(map(len, sounds.values())) / RATE, **timed(todo, output / "cache")}
            if args.minutes:
                rows = joined_scores(pieces, next(output.glob("*.mid")), each / RATE)
            else:
                rows = [
                    piece_scores(p, *recordings.midi_labels(next(output.glob(f"{p.name}*.mid"))))
                    for p in pieces
                ]
            result |= summarise(rows)
            print(
                json.dumps({"model": name, **{key: round(value, 4) for key, value in result.items()}}),
                flush=True,
            )


if __name__ == "__main__":
    main()
