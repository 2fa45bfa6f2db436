"""Notes as rows of a structured array, which NumPy can filter, sort and join."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

# Times are in seconds. `instrument` is a class of `instruments.INSTRUMENTS`; a drum's pitch is its General MIDI key.
NOTE = np.dtype(
    [("onset", "f8"), ("offset", "f8"), ("pitch", "i2"), ("velocity", "i2"), ("instrument", "i2")]
)
FIELDS = ("onset", "offset", "pitch", "velocity", "instrument")
NoteTable = Shaped[np.ndarray, " notes"]
EMPTY = np.empty(0, NOTE)


def table(
    onset: ArrayLike,
    offset: ArrayLike,
    pitch: ArrayLike,
    velocity: ArrayLike = 100,
    instrument: ArrayLike = 0,
) -> NoteTable:
    """Notes from their columns, with times in seconds. A single value stands for every note."""
    notes = np.empty(np.size(onset), NOTE)
    for name, values in zip(FIELDS, (onset, offset, pitch, velocity, instrument), strict=True):
        notes[name] = values
    return notes


def join(tables: Iterable[NoteTable]) -> NoteTable:
    """One table, in order of onset."""
    notes = np.concatenate([EMPTY, *tables])
    return notes[np.lexsort((notes["instrument"], notes["pitch"], notes["onset"]))]


def excerpt(notes: NoteTable, start: float, stop: float) -> NoteTable:
    """The notes that sound between two times, timed from the first. They keep their whole length."""
    notes = notes[(notes["onset"] < stop) & ((notes["offset"] > start) | (notes["onset"] >= start))]
    notes["onset"] -= start
    notes["offset"] -= start
    return notes


def events(notes: NoteTable, count: int, fields: int = 4) -> Float[np.ndarray, "count fields"]:
    """The first of FIELDS, for a device. Spare rows have pitch 0 and ended long ago. Of too many, the loudest stay."""
    if len(notes) > count:
        notes = notes[np.argsort(-notes["velocity"], kind="stable")[:count]]
    rows = np.zeros((count, fields), np.float32)
    rows[:, :2] = -1e4
    for column, name in enumerate(FIELDS[:fields]):
        rows[: len(notes), column] = notes[name]
    return rows


def sped_up(notes: NoteTable, factor: float) -> NoteTable:
    """The notes with every time divided by `factor`."""
    notes = notes.copy()
    notes["onset"] /= factor
    notes["offset"] /= factor
    return notes


def end_at_next_onset(notes: NoteTable) -> NoteTable:
    """Ends each note no later than the next note of its pitch and instrument starts."""
    notes = notes[np.lexsort((notes["onset"], notes["pitch"], notes["instrument"]))]
    first, second = notes[:-1], notes[1:]
    again = (first["pitch"] == second["pitch"]) & (first["instrument"] == second["instrument"])
    first["offset"][again] = np.minimum(first["offset"], second["onset"])[again]
    return join([notes])


def merge_unisons(notes: NoteTable, seconds: float) -> NoteTable:
    """Makes one note, the longest and loudest, of those that one instrument starts on one pitch within `seconds`."""
    notes = notes[np.lexsort((notes["onset"], notes["pitch"], notes["instrument"]))]
    if not len(notes):
        return notes
    is_other = (np.diff(notes["pitch"]) != 0) | (np.diff(notes["instrument"]) != 0)
    starts = np.flatnonzero(np.r_[True, is_other | (np.diff(notes["onset"]) > seconds)])
    merged = notes[starts]
    for name in ("offset", "velocity"):
        merged[name] = np.maximum.reduceat(notes[name], starts)
    return join([merged])
