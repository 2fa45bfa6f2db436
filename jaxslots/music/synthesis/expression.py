"""What a player adds to the notes: loose timing, and vibrato, slides and bends as movements of the pitch wheel."""

import dataclasses

import numpy as np

from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.parts import BEND_SETTLES_SECONDS, Part

_STEP_SECONDS = 0.01
_SHORTEST_SECONDS, _SHORTEST_BENT_SECONDS = 0.3, 0.5
FIXED_PITCH = (
    *("piano", "electric_piano", "harpsichord", "clavinet", "harp"),
    *("chromatic_percussion", "timpani", "percussive", "drums"),
)


def with_expression(rng: np.random.Generator, part: Part) -> Part:
    """The same notes, since the wheel is at rest at the moment that decides a note's pitch.

    A part stays as it is if it has bends of its own, or if its instrument cannot bend.
    """
    if INSTRUMENTS[part.instrument] in FIXED_PITCH or part.bends[:, 1].any():
        return part
    hertz, depth = rng.uniform(4.5, 7), np.exp(rng.uniform(np.log(0.15), np.log(1.1)))
    slides, bends = rng.uniform(0, 0.4) ** 2 * 3, rng.uniform(0, 0.4)
    onsets, offsets = part.keys["onset"], part.keys["offset"]
    events = [np.zeros((0, 2))]
    for onset, offset in zip(onsets, offsets, strict=True):
        stop = min(offset, onsets[onsets > onset].min(initial=np.inf))
        is_alone = ((onsets <= onset) & (offsets > onset + BEND_SETTLES_SECONDS)).sum() == 1
        if stop - onset < _SHORTEST_SECONDS or not is_alone:
            continue
        times = np.arange(0, stop - onset - _STEP_SECONDS / 2, _STEP_SECONDS)
        settled = times - BEND_SETTLES_SECONDS + _STEP_SECONDS / 2
        swell = (times / rng.uniform(0.01, 0.6)).clip(0, 1)
        semitones = depth * swell * np.sin(2 * np.pi * hertz * settled) * rng.choice([-1, 1])
        if rng.random() < slides:
            semitones -= rng.uniform(0.5, 2) * (1 - times / rng.uniform(0.05, 0.13)).clip(0)
        if stop - onset > _SHORTEST_BENT_SECONDS and rng.random() < bends:
            rise = ((settled - rng.uniform(0.02, 0.3)) / rng.uniform(0.1, 0.4)).clip(0, 1)
            semitones = semitones * rng.integers(2) + rng.choice([1, 2, 2]) * rise
        events += [np.c_[onset + times, semitones], np.array([[stop - 1e-4, 0]])]
    return dataclasses.replace(part, bends=np.concatenate(events))


def loosened(rng: np.random.Generator, part: Part, deviation: float) -> Part:
    """Each chord is moved as a whole, by a random number of seconds."""
    keys = part.keys.copy()
    times, chord = np.unique(keys["onset"], return_inverse=True)
    shifts = np.maximum(rng.normal(0, deviation, len(times)), -times)[chord]
    keys["onset"], keys["offset"] = keys["onset"] + shifts, keys["offset"] + shifts
    return dataclasses.replace(part, keys=keys[np.argsort(keys["onset"], kind="stable")])
