"""Scores `decompose`, from waveform to named notes and their audio, on chords of recorded notes.

    python -m benchmarks.real_chords FOLDER [--model chords] [--split test]

FOLDER holds notes named like `violin_060.flac`. Only the pitch classes that `varied_chords` holds out are used.
Chords have two to four distinct pitches drawn at random; every other one is made to contain an octave. Notes
are 0 to 6 dB apart and up to 20 ms out of step, start anywhere in the first second, and peak anywhere from
-50 to 0 dBFS. In "room", the chord also gets a made-up room and microphone, and noise 25 dB under it.
"""

import argparse
import collections
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal
from jaxtyping import Float

import jaxslots
from jaxslots.data.chords.varied_notes import Note, recorded_notes
from jaxslots.dsp import acoustics
from jaxslots.music.bank import MEL

_SAMPLES = 3 * MEL.rate


def draw(rng: np.random.Generator, notes: Sequence[Note], octave: bool) -> list[Note]:
    while True:
        chord = [notes[i] for i in rng.choice(len(notes), rng.integers(2, 5))]
        pitches = {note.pitch for note in chord}
        if len(pitches) == len(chord) and (not octave or any(pitch + 12 in pitches for pitch in pitches)):
            return chord


def play(
    rng: np.random.Generator, chord: Sequence[Note], room: bool
) -> tuple[Float[np.ndarray, " samples"], Float[np.ndarray, "notes samples"]]:
    start = rng.integers(MEL.rate)
    parts = np.stack(
        [
            np.pad(note.waveform, (int(start + rng.integers(MEL.rate // 50)), _SAMPLES))[:_SAMPLES]
            * rng.uniform(0.5, 1)
            for note in chord
        ]
    )
    noise = np.zeros(_SAMPLES)
    if room:
        parts = scipy.signal.fftconvolve(parts, acoustics.random_response(rng, MEL.rate, MEL.rate)[None])[
            :, :_SAMPLES
        ]
        noise = (
            acoustics.random_noise(rng, MEL.rate, _SAMPLES)
            * parts.sum(0)[start : start + MEL.rate].std()
            * 10 ** (-25 / 20)
        )
    gain = 10 ** rng.uniform(-2.5, 0) / np.abs(parts.sum(0)).max()
    return gain * (parts.sum(0) + noise), gain * parts


def sdr(true: Float[np.ndarray, " samples"], found: Float[np.ndarray, " samples"]) -> float:
    return float(10 * np.log10((true**2).sum() / ((true - found) ** 2).sum()))


def score(model: Any, notes: Sequence[Note], chords: int, room: bool) -> dict[str, float]:
    rng = np.random.default_rng(0)
    counts = collections.Counter[str]()
    gains = []
    for number in range(chords):
        chord = draw(rng, notes, octave=number % 2 == 1)
        mixture, parts = play(rng, chord, room)
        result = model.decompose((mixture, MEL.rate))
        found = {
            note.pitch: (note, audio[:, 0]) for note, audio in zip(result.notes, result.audio, strict=True)
        }
        pitches = {note.pitch for note in chord}
        counts.update(true=len(chord), found=len(found), exact=int(pitches == set(found)))
        for note, part in zip(chord, parts, strict=True):
            upper = int(note.pitch - 12 in pitches)
            counts.update(upper=upper)
            if note.pitch in found:
                counts.update(
                    hit=1, upper_hit=upper, named=int(found[note.pitch][0].instrument == note.instrument)
                )
                gains.append(sdr(part, found[note.pitch][1]) - sdr(part, mixture))
    return {
        "pitch_f1": 2 * counts["hit"] / (counts["true"] + counts["found"]),
        "precision": counts["hit"] / max(counts["found"], 1),
        "recall": counts["hit"] / counts["true"],
        "upper_octave_recall": counts["upper_hit"] / max(counts["upper"], 1),
        "whole_chords": counts["exact"] / chords,
        "instrument_accuracy": counts["named"] / max(counts["hit"], 1),
        "median_sdr_gain_db": float(np.median(gains)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="chords")
    parser.add_argument("--split", default="test", choices=("validation", "test"))
    parser.add_argument("--chords", type=int, default=500)
    args = parser.parse_args()
    notes = [note for note in recorded_notes(args.folder) if note.split == args.split]
    model = jaxslots.load(args.model)
    for room in (False, True):
        print(
            json.dumps({"room": room, "notes": len(notes), **score(model, notes, args.chords, room)}),
            flush=True,
        )


if __name__ == "__main__":
    main()
