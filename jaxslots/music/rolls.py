"""From notes to piano rolls and back. Frame i is centred on the time i / rate."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslots.io.buffer import Signal, cut
from jaxslots.music import note_table
from jaxslots.music.names import PIANO_PITCHES
from jaxslots.music.note_table import NoteTable

KEYS, LOWEST = len(PIANO_PITCHES), PIANO_PITCHES[0]
ONSET_SECONDS = 0.05  # An onset is a triangle that falls to zero this far on either side.
SECTION = 2048  # Frames of a long roll that are read at once.

Roll = Float[np.ndarray, "time keys"]


class Rolls(NamedTuple):
    """Piano rolls of where notes start, where they sound, and how hard they are struck."""

    onset: Roll
    frame: Roll
    velocity: Roll  # From 0 to 1, under the onsets.


def on_keyboard(notes: NoteTable) -> NoteTable:
    """The notes that lie within a piano's 88 keys."""
    return notes[(notes["pitch"] >= LOWEST) & (notes["pitch"] < LOWEST + KEYS)]


def to_rolls(notes: NoteTable, frames: int, rate: float) -> Rolls:
    """Notes may start before the first frame or end after the last. Pitches off the keyboard are left out."""
    notes = on_keyboard(notes)
    keys, reach = notes["pitch"].astype(int) - LOWEST, int(np.ceil(ONSET_SECONDS * rate))
    first, last = (np.rint(notes[name] * rate).astype(int) for name in ("onset", "offset"))
    edges = np.zeros((frames + 1, KEYS), np.int32)
    np.add.at(edges, (first.clip(0, frames), keys), 1)
    np.add.at(edges, ((last + 1).clip(0, frames), keys), -1)

    near = first[:, None] + np.arange(-reach, reach + 1)
    heights = 1 - np.abs(near / rate - notes["onset"][:, None]) / ONSET_SECONDS
    rows, columns = np.nonzero((heights > 0) & (near >= 0) & (near < frames))
    onset, velocity = np.zeros((2, frames, KEYS), np.float32)
    np.maximum.at(onset, (near[rows, columns], keys[rows]), heights[rows, columns].astype(np.float32))
    velocity[near[rows, columns], keys[rows]] = notes["velocity"][rows] / 127
    return Rolls(onset, (edges[:-1].cumsum(0) > 0).astype(np.float32), velocity)


class DetectedNotes(NamedTuple):
    """Notes found in rolls, by key and then by time."""

    frame: Int[np.ndarray, " notes"]
    key: Int[np.ndarray, " notes"]
    stop: Int[np.ndarray, " notes"]  # The first frame after the note.
    seconds: Float[np.ndarray, " notes"]
    strength: Float[np.ndarray, " notes"]  # The area of its peak, as a share of a whole triangle's.

    def notes(self, rate: float, velocity: Signal | None = None, instrument: int = 0) -> NoteTable:
        offsets = np.maximum((self.stop - 1) / rate, self.seconds + 1 / rate)
        loudness = 100 if velocity is None else np.rint(self.read(velocity) * 127).clip(1, 127)
        return note_table.table(self.seconds, offsets, self.key + LOWEST, loudness, instrument)

    def read(
        self, roll: Signal, steps: range = range(1), stop: Int[np.ndarray, " notes"] | None = None
    ) -> Float[np.ndarray, "notes *slots"]:
        """Each note's key in a roll of [time, *slots, keys], summed over `steps` from its frame, short of `stop`."""
        totals = np.zeros((len(self.frame), *roll.shape[1:-1]), roll.dtype)
        sections = self.frame // SECTION
        for section in np.unique(sections):
            own = np.flatnonzero(sections == section)
            times = self.frame[own, None] + steps
            inside = times.clip(0, len(roll) - 1)
            values = roll[inside.min() : inside.max() + 1][inside - inside.min(), ..., self.key[own, None]]
            if stop is not None:
                values[times >= stop[own, None]] = 0
            totals[own] = values.sum(1)
        return totals


def detect_notes(
    onset: Signal, frame: Signal, rate: float, onset_threshold: float, frame_threshold: float
) -> DetectedNotes:
    """A note starts at each peak of the onsets, and lasts until its frames or the next note of its key end it.

    The rolls are [time, keys]. A peak is judged by its area, as a share of a whole triangle's, so that one whose time
    is unsure still counts. Its time is its centre of mass, which is finer than a frame.
    """
    reach = max(1, int(ONSET_SECONDS * rate - 1e-6))
    steps = np.arange(-reach, reach + 1)
    triangle = (1 - np.abs(steps) / (ONSET_SECONDS * rate)).sum()
    least = onset_threshold * triangle

    def peaks(first: int) -> tuple[np.ndarray, ...]:
        padded = cut(onset, first - reach, min(SECTION, len(onset) - first) + 2 * reach).astype(np.float32)
        at, key = np.nonzero(padded[reach:-reach] > least / len(steps))
        around = padded[at[:, None] + reach + steps, key[:, None]]
        peak = (around.argmax(1) == reach) & (around.sum(1) > least)
        area = around[peak].sum(1)
        return first + at[peak], key[peak], around[peak] @ steps / area, area

    at, key, shift, area = map(np.concatenate, zip(*map(peaks, range(0, len(onset), SECTION)), strict=True))
    order = np.lexsort((at, key))
    at, key, shift = at[order], key[order], shift[order]
    stops = _first_silent(frame, frame_threshold, key, at + reach)
    stops[:-1] = np.where(key[:-1] == key[1:], np.minimum(stops[:-1], at[1:] + 1), stops[:-1])
    return DetectedNotes(at, key, stops, ((at + shift) / rate).clip(0), area[order] / triangle)


def _first_silent(
    frame: Signal, threshold: float, key: Int[np.ndarray, " notes"], earliest: Int[np.ndarray, " notes"]
) -> Int[np.ndarray, " notes"]:
    """Or the roll's length, for a key that sounds to the end."""
    stops = np.full(len(key), len(frame))
    for first in range(0, len(frame), SECTION):
        length = len(section := frame[first : first + SECTION])
        # Positions count through the keys' rows laid end to end, each closed by a silent frame.
        silent = np.flatnonzero(np.pad(threshold >= section.T, ((0, 0), (0, 1)), constant_values=True))
        sounding = np.flatnonzero((stops == len(frame)) & (earliest < first + length))
        row = key[sounding] * (length + 1)
        ends = silent[np.searchsorted(silent, row + (earliest[sounding] - first).clip(0))] - row
        stops[sounding[ends < length]] = first + ends[ends < length]
    return stops
