"""How the pitch of a note moves while it sounds, and the pitch wheel that plays it."""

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


def wheel(notes: NoteTable, contours: Iterable[Contour]) -> Float[np.ndarray, "events 2"]:
    """Seconds and semitones of the wheel of a channel that plays `notes`, which are in order of onset.

    The wheel bends all of them, so it rests wherever they disagree. Between notes it stays, for their releases.
    """
    bent = {}
    rows = {key: np.flatnonzero(notes["pitch"] == key) for key in np.unique(notes["pitch"]).tolist()}
    onsets = {key: notes["onset"][its] for key, its in rows.items()}
    for contour in contours:
        if len(contour.times) and contour.pitch in rows:
            before = np.searchsorted(onsets[contour.pitch], contour.times[0] + 1e-6)
            if before and contour.times[0] < notes["offset"][row := rows[contour.pitch][before - 1]]:
                bent[row] = contour
    if not bent:
        return np.empty((0, 2))
    times = np.unique(np.concatenate([notes["onset"], notes["offset"], *(c.times for c in bent.values())]))
    low, high = np.full(len(times), np.inf), np.full(len(times), -np.inf)
    for row, span in enumerate(map(slice, *(times.searchsorted(notes[end]) for end in ("onset", "offset")))):
        own = np.interp(times[span], bent[row].times, bent[row].semitones) if row in bent else 0.0
        low[span], high[span] = np.minimum(low[span], own), np.maximum(high[span], own)
    times, low, high = (values[low <= high] for values in (times, low, high))
    return np.c_[times, np.where(high - low < _AGREEING_SEMITONES, (low + high) / 2, 0)]
