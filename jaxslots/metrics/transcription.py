"""Note F1 by mir_eval's definition. It pairs notes key by key, where mir_eval compares every note with every other."""

import numpy as np
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxslots.metrics.notes import detection
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import to_rolls

TOLERANCE_SECONDS, OFFSET_SHARE = 0.05, 0.2
_DECIMALS = 4  # mir_eval rounds each distance so.
_FRAME_RATE = 100


def matches(true: NoteTable, found: NoteTable, offsets: bool = False) -> Int[np.ndarray, "2 pairs"]:
    """The most pairs of equal pitch and close onsets (and offsets) that use no note twice. Instruments are ignored."""
    if not len(true) or not len(found):
        return np.zeros((2, 0), int)
    span = 2 * max(np.abs(notes["onset"]).max() for notes in (true, found)) + 1
    true_places, places = (notes["pitch"] * float(span) + notes["onset"] for notes in (true, found))
    order = np.argsort(places)
    low, high = (
        np.searchsorted(places[order], true_places + side * 1.1 * TOLERANCE_SECONDS) for side in (-1, 1)
    )
    rows = np.repeat(np.arange(len(true)), high - low)
    columns = order[np.arange(len(rows)) - np.searchsorted(rows, rows) + low[rows]]
    wanted, given = true[rows], found[columns]
    close = np.abs(wanted["onset"] - given["onset"]).round(_DECIMALS) <= TOLERANCE_SECONDS
    if offsets:
        slack = np.maximum(OFFSET_SHARE * (wanted["offset"] - wanted["onset"]), TOLERANCE_SECONDS)
        close &= np.abs(wanted["offset"] - given["offset"]).round(_DECIMALS) <= slack
    pairs = scipy.sparse.csr_matrix(
        (np.ones(close.sum()), (rows[close], columns[close])), (len(true), len(found))
    )
    partners = maximum_bipartite_matching(pairs)
    return np.stack([partners[partners >= 0], np.flatnonzero(partners >= 0)])


def note_f1(true: NoteTable, found: NoteTable, offsets: bool = False) -> float:
    """F1 of the notes that `matches` pairs: by pitch and onset, and with `offsets` by their ends too."""
    return 2 * matches(true, found, offsets).shape[1] / max(len(true) + len(found), 1)


def frame_f1(true: NoteTable, found: NoteTable) -> float:
    """F1 of which keys sound in each frame of 10 ms."""
    frames = int(max(notes["offset"].max(initial=0) for notes in (true, found)) * _FRAME_RATE) + 1
    return detection(*(to_rolls(notes, frames, _FRAME_RATE).frame > 0 for notes in (true, found))).f1
