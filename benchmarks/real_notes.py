"""Flat note F1 on real sound, beside basic-pitch's in the same run.

    python -m benchmarks.real_notes --maps MAPS_FOLDER/ENSTDkCl --notes NOTES_FOLDER --peer .venv-peers/bin/python

`--maps` holds recordings with .tsv labels (onset, offset, pitch, velocity). `--notes` holds single notes named
like `violin_060.flac`, from which pieces are assembled: random tunes and chords, for piano, violin and flute
alone and together. `make peers` makes the peer's environment.
"""

import argparse
import collections
import json
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from jaxtyping import Float

import jaxslots
from jaxslots.data import sources
from jaxslots.data.chords.varied_notes import Note, recorded_notes
from jaxslots.io.audio import RATE
from jaxslots.models.jointist.scores import flat_scores
from jaxslots.music import note_table
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.note_table import NoteTable

# With its own default thresholds.
_BASIC_PITCH = """
import json, sys
from basic_pitch import FilenameSuffix, build_icassp_2022_model_path
from basic_pitch.inference import Model, predict
model = Model(build_icassp_2022_model_path(FilenameSuffix.onnx))
found = [[[float(x) for x in note[:3]] for note in predict(path, model)[2]] for path in sys.argv[2:]]
json.dump(found, open(sys.argv[1], "w"))
"""
_BANDS = (
    ("piano",),
    ("violin",),
    ("flute",),
    ("piano", "violin"),
    ("piano", "flute"),
    ("piano", "violin", "flute"),
)
_SCALE, _BARS, _RELEASE_SECONDS = np.array([0, 2, 4, 5, 7, 9, 11]), 10, 0.06
_REGISTERS = {"violin": (57, 88), "flute": (62, 93)}


def compose(rng: np.random.Generator, band: Sequence[str]) -> NoteTable:
    """The piano has a bass and chords, block or broken. The others have tunes that wander through the scale."""
    beat, key = 60 / rng.uniform(70, 130), rng.integers(12)
    scale = (key + _SCALE + 12 * np.arange(10)[:, None]).ravel()
    rows: list[tuple[float, float, int, str]] = []
    for bar, degree in enumerate(rng.choice([0, 3, 4, 5, 1], _BARS) if "piano" in band else ()):
        root, broken = np.searchsorted(scale, 36) // 7 * 7 + degree, rng.random() < 0.5
        rows += [(4 * bar + half, 1.9, scale[root], "piano") for half in (0, 2)]
        chord = scale[root + np.array([14, 16, 18, 16])]
        if broken:
            rows += [(4 * bar + i / 2, 0.5, chord[i % 4], "piano") for i in range(8)]
        else:
            rows += [(4 * bar + i, 0.85, pitch, "piano") for i in range(4) for pitch in chord[:3]]
    for name in sorted(set(band) - {"piano"}):
        low, high = np.searchsorted(scale, _REGISTERS[name])
        at, place = 0.0, rng.integers(low, high)
        while at < 4 * _BARS:
            length = rng.choice([0.5, 0.5, 1, 1, 2])
            place = np.clip(place + rng.choice([-3, -2, -1, -1, 0, 1, 1, 2, 3]), low, high - 1)
            rows.append((at, 0.92 * length, scale[place], name))
            at += length
    beats, lengths, pitches, names = map(np.array, zip(*rows, strict=True))
    onsets = 0.5 + beats * beat + rng.normal(0, 0.008, len(rows))
    return note_table.table(
        onsets, onsets + lengths * beat, pitches, 100, [INSTRUMENTS.index(name) for name in names]
    )


def assemble(
    rng: np.random.Generator, notes: NoteTable, takes: Sequence[Note]
) -> tuple[Float[np.ndarray, " samples"], NoteTable]:
    """The sound, and those of the notes that there is a recording of."""
    sound, played = np.zeros(round((notes["offset"].max() + 1) * RATE), np.float32), []
    for note in notes:
        fitting = [
            t for t in takes if (t.pitch, t.instrument) == (note["pitch"], INSTRUMENTS[note["instrument"]])
        ]
        played.append(bool(fitting))
        if fitting:
            held = note["offset"] - note["onset"]
            wave = fitting[rng.integers(len(fitting))].waveform[: round((held + _RELEASE_SECONDS) * RATE)]
            fade = (np.arange(len(wave))[::-1] / (_RELEASE_SECONDS * RATE)).clip(0, 1)
            sound[round(note["onset"] * RATE) :][: len(wave)] += wave * fade * rng.uniform(0.4, 1)
    return 0.7 * sound / np.abs(sound).max(), notes[played]


def pieces(args: argparse.Namespace, scratch: Path) -> Iterator[tuple[str, Path, NoteTable]]:
    """The set that each belongs to, its audio and its notes."""
    for folder in args.maps:
        for path in sources.find(folder, sources.AUDIO_SUFFIXES):
            yield folder.name, path, note_table.table(*np.loadtxt(path.with_suffix(".tsv")).T)
    takes = list(recorded_notes(args.notes)) if args.notes else []
    for number in range(args.pieces if takes else 0):
        rng = np.random.default_rng([args.seed, number])
        sound, notes = assemble(rng, compose(rng, _BANDS[number % len(_BANDS)]), takes)
        soundfile.write(path := scratch / f"{number}.wav", sound, RATE, "FLOAT")
        yield args.notes.name, path, notes


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--model", default="band")
    parser.add_argument("--maps", type=Path, nargs="*", default=[])
    parser.add_argument("--notes", type=Path)
    parser.add_argument("--pieces", type=int, default=18)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--peer", help="a Python that has basic-pitch")
    args = parser.parse_args()
    model: Any = jaxslots.load(args.model)
    with tempfile.TemporaryDirectory() as scratch:
        sets, paths, truths = zip(*pieces(args, Path(scratch)), strict=True)
        found = {args.model: [model.transcribe(path)._table for path in paths]}
        if args.peer:
            output = Path(scratch, "peer.json")
            subprocess.run(
                [args.peer, "-c", _BASIC_PITCH, output, *paths], check=True, stdout=subprocess.DEVNULL
            )
            found["basic-pitch"] = [
                note_table.table(*np.reshape(n, (-1, 3)).T) for n in json.loads(output.read_text())
            ]
    for name, tables in found.items():
        scores = collections.defaultdict(list)
        for group, true, table in zip(sets, truths, tables, strict=True):
            scores[group].append(flat_scores(true, table))
        for group, rows in scores.items():
            means = {key: round(float(np.mean([row[key] for row in rows])), 4) for key in rows[0]}
            print(json.dumps({"model": name, "set": group, "pieces": len(rows), **means}))


if __name__ == "__main__":
    main()
