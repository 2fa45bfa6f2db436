"""From notes to piano rolls and back. Frame i is centred on the time i / rate."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslots.music import note_table
from jaxslots.music.names import PIANO_PITCHES
from jaxslots.music.note_table import NoteTable

KEYS, LOWEST = len(PIANO_PITCHES), PIANO_PITCHES[0]
ONSET_SECONDS = 0.05  # An onset is a triangle that falls to zero this far on either side.

Roll = Float[np.ndarray, "time keys"]


class Rolls(NamedTuple):
    onset: Roll
    frame: Roll
    velocity: Roll  # From 0 to 1, under the onsets.


def on_keyboard(notes: NoteTable) -> NoteTable:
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


class Strikes(NamedTuple):
    """Notes found in rolls, by key and then by time."""

    frame: Int[np.ndarray, " notes"]
    key: Int[np.ndarray, " notes"]
    stop: Int[np.ndarray, " notes"]  # The first frame after the note.
    seconds: Float[np.ndarray, " notes"]

    def notes(self, rate: float, velocity: Roll | None = None, instrument: int = 0) -> NoteTable:
        offsets = np.maximum((self.stop - 1) / rate, self.seconds + 1 / rate)
        loudness = 100 if velocity is None else np.rint(velocity[self.frame, self.key] * 127).clip(1, 127)
        return note_table.table(self.seconds, offsets, self.key + LOWEST, loudness, instrument)


def find_strikes(
    onset: Roll, frame: Roll, rate: float, onset_threshold: float, frame_threshold: float
) -> Strikes:
    """A note starts at each peak of the onsets, and lasts until its frames or the next note of its key end it.

    A peak is judged by its area, as a share of a whole triangle's, so that one whose time is unsure still counts.
    Its time is its centre of mass, which is finer than a frame.
    """
    length, reach = len(onset), max(1, int(ONSET_SECONDS * rate - 1e-6))
    padded = np.pad(onset.T.astype(np.float32), ((0, 0), (reach, reach)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=1)
    whole = (1 - np.abs(np.arange(-reach, reach + 1)) / (ONSET_SECONDS * rate)).sum()
    key, at = np.nonzero(onset_threshold * whole / (2 * reach + 1) < onset.T)
    around = windows[key, at]
    peak = (around.argmax(1) == reach) & (around.sum(1) > onset_threshold * whole)
    key, at, around = key[peak], at[peak], around[peak]
    seconds = (at + around @ np.arange(-reach, reach + 1) / around.sum(1)) / rate

    # Positions count through the keys' rows laid end to end, each closed by a silent frame.
    silent = np.flatnonzero(np.pad(frame_threshold >= frame.T, ((0, 0), (0, 1)), constant_values=True))
    row, starts = key * (length + 1), key * (length + 1) + at
    stops = silent[np.searchsorted(silent, np.minimum(starts + reach, row + length))]
    stops[:-1] = np.minimum(stops[:-1], starts[1:] + 1)
    return Strikes(at, key, stops - row, seconds.clip(0))
