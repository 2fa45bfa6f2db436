"""How the pitch of a note moves while it sounds, and the pitch wheel that plays it."""

import bisect
import collections
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.music.note_table import NoteTable

_AGREEING_SEMITONES = 0.3  # Notes whose bends differ by less can share a wheel.


class Contour(NamedTuple):
    """The bend of the note that `instrument` holds on the key `pitch` at the first of `times`."""

    instrument: int
    pitch: int
    times: Float[np.ndarray, " time"]  # In seconds, rising.
    semitones: Float[np.ndarray, " time"]  # Above the key, in the recording's tuning.


def by_note(notes: NoteTable, contours: Iterable[Contour]) -> dict[int, Contour]:
    """Each contour under the row of its note, if it has one. The notes are in order of onset."""
    rows, found = collections.defaultdict(list), {}
    for row, key in enumerate(notes[["instrument", "pitch"]].tolist()):
        rows[key].append(row)
    for contour in (contour for contour in contours if len(contour.times)):
        own, start = rows[contour.instrument, contour.pitch], contour.times[0]
        before = bisect.bisect_left(own, start + 1e-6, key=notes["onset"].__getitem__)
        if before and start < notes["offset"][own[before - 1]]:
            found[own[before - 1]] = contour
    return found


def wheel(notes: NoteTable, contours: Iterable[Contour]) -> Float[np.ndarray, "events 2"]:
    """Seconds and semitones of the wheel of a channel that plays `notes`, which are in order of onset.

    The wheel bends all of them, so it rests wherever they disagree. Between notes it stays, for their releases.
    """
    if not (bent := by_note(notes, contours)):
        return np.empty((0, 2))
    times = np.unique(np.concatenate([notes["onset"], notes["offset"], *(c.times for c in bent.values())]))
    low, high = np.full(len(times), np.inf), np.full(len(times), -np.inf)
    for row, span in enumerate(map(slice, *(times.searchsorted(notes[end]) for end in ("onset", "offset")))):
        own = np.interp(times[span], bent[row].times, bent[row].semitones) if row in bent else 0.0
        low[span], high[span] = np.minimum(low[span], own), np.maximum(high[span], own)
    times, low, high = (values[low <= high] for values in (times, low, high))
    return np.c_[times, np.where(high - low < _AGREEING_SEMITONES, (low + high) / 2, 0)]
