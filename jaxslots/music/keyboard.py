"""What a pianist does: one part of keys and sustain pedal, read from MIDI, varied, or made up."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxslots.music import note_table, rolls
from jaxslots.music.instruments import DRUM_PROGRAM
from jaxslots.music.names import PIANO_PITCHES
from jaxslots.music.note_table import NoteTable
from jaxslots.music.parts import SUSTAIN, Part

_TOGETHER_SECONDS = 0.03  # No key can be struck again so soon.
_INTERVALS = (1, 2, 3, 4, 5, 7, 12, 12, 12, 19, 24)


def piano_part(keys: NoteTable, pedal: Float[np.ndarray, "events 3"] | None = None) -> Part:
    """The notes as one piano can play them: within its 88 keys, and one at a time on each key."""
    keys = rolls.on_keyboard(keys)
    keys["instrument"] = 0
    keys = note_table.end_at_next_onset(note_table.merge_unisons(keys, _TOGETHER_SECONDS))
    return Part(0, keys, np.zeros((0, 3)) if pedal is None else pedal, np.zeros((0, 2)))


def on_one_piano(parts: Sequence[Part]) -> Part:
    """All but the drums, under the pedal of the part that uses it most."""
    parts = [part for part in parts if part.program != DRUM_PROGRAM]
    pedals = (part.controls[part.controls[:, 1] == SUSTAIN] for part in parts)
    return piano_part(note_table.join(part.keys for part in parts), max(pedals, key=len, default=None))


def pedalled(part: Part) -> NoteTable:
    """Each note lasts until both its key and the pedal have let go, or until it is struck again."""
    return note_table.end_at_next_onset(part.notes())


def presses(part: Part) -> NoteTable:
    """The times for which the sustain pedal is at least half down, as notes of the pitch SUSTAIN."""
    times, _, values = part.controls[part.controls[:, 1] == SUSTAIN].T
    last = np.diff(times, append=np.inf) > 0  # An excerpt has all earlier changes at its start.
    changes = times[last][np.diff(values[last] >= 64, prepend=False)]
    end = max(part.keys["offset"].max(initial=0), times.max(initial=0))
    return note_table.table(changes[::2], np.r_[changes, end][1::2], SUSTAIN)


def vary(rng: np.random.Generator, part: Part) -> Part:
    """In another key and tempo, with another touch, and at times with no pedal."""
    semitones = rng.integers(-15, 16) if rng.random() < 0.15 else rng.integers(-5, 6)
    part = part.moved(int(semitones), float(np.exp(rng.uniform(-0.15, 0.25))))
    velocities = part.keys["velocity"] * rng.uniform(0.7, 1.15) + rng.normal(0, 3, len(part.keys))
    part.keys["velocity"] = velocities.clip(12, 127)
    return piano_part(part.keys, part.controls if rng.random() < 0.75 else None)


def improvise(rng: np.random.Generator, seconds: float, pitches: range = PIANO_PITCHES) -> Part:
    """Notes and chords that follow no style, so that a network cannot guess them. Many are octaves, or repeated."""
    pace = np.exp(rng.uniform(np.log(0.15), np.log(0.9)))
    voices = rng.integers(1, 6)
    touch = rng.uniform(35, 95)
    rows, at, chord = [], rng.uniform(0, 0.5), np.zeros(0, int)
    while at < seconds - 0.1:
        if not len(chord) or rng.random() < 0.8:
            steps = rng.choice(_INTERVALS, rng.integers(voices)).cumsum()
            chord = rng.choice(pitches) + np.r_[0, steps] * rng.choice([-1, 1])
        gap = max(pace * np.exp(rng.normal(0, 0.5)), 0.08)
        for pitch in np.intersect1d(chord, pitches):
            onset, held = at + rng.exponential(0.008), max(gap * np.exp(rng.normal(-0.1, 0.6)), 0.04)
            rows.append((onset, min(onset + held, seconds), pitch, np.clip(rng.normal(touch, 14), 15, 127)))
        at += gap
    changes = np.cumsum(rng.uniform(0.3, 2.5, int(seconds))) if rng.random() < 0.4 else np.zeros(0)
    pedal = np.stack(np.broadcast_arrays(changes, SUSTAIN, 127 * (np.arange(len(changes)) % 2 == 0)), 1)
    part = piano_part(note_table.table(*np.reshape(rows, (-1, 4)).T), pedal)
    return dataclasses.replace(part, controls=pedal[changes < seconds])
