"""Runs a command on a folder of short clips, and prints files a second, CPU time and peak memory.

python -m benchmarks.corpus -- transcribe --model piano

The clips are cut from the example song, 2 to 3 s each, and are the same in every run. A first run on four of them
fills the compilation cache. The time includes start-up.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

import jaxslots

_CLIP_SECONDS = (2, 3)
_WARM_UP_CLIPS = 4


def write_clips(folder: Path, count: int) -> None:
    (sound, rate), rng = soundfile.read(jaxslots.example("song")), np.random.default_rng(0)
    folder.mkdir()
    for number in range(count):
        length = round(rng.uniform(*_CLIP_SECONDS) * rate)
        start = rng.integers(len(sound) - length)
        soundfile.write(folder / f"{number:04}.flac", sound[start : start + length], rate)


def measure(python: str, command: list[str], count: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        write_clips(Path(folder, "clips"), count)
        start = time.perf_counter()
        process = subprocess.Popen(
            [python, "-m", "jaxslots", *command, "clips", "-o", "out"], cwd=folder, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        raise SystemExit("the command failed")
    costs = f"{usage.ru_utime + usage.ru_stime:.0f} CPU seconds, {usage.ru_maxrss / 1024:.0f} MB"
    return f"{count} clips in {seconds:.1f} s: {count / seconds:.2f} files a second, {costs}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clips", type=int, nargs="+", default=(200,))
    parser.add_argument("--python", default=sys.executable, help="that of another installation, to compare")
    parser.add_argument("command", nargs="+", help="after --")
    args = parser.parse_args()
    measure(args.python, args.command, _WARM_UP_CLIPS)
    for count in args.clips:
        print(measure(args.python, args.command, count), flush=True)


if __name__ == "__main__":
    main()
