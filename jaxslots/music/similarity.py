"""Tells whether two performances are of one piece, whatever their names and tempos."""

from collections.abc import Iterable

import numpy as np

from jaxslots.music.note_table import NoteTable

Phrases = frozenset[bytes]

_CHORD_SECONDS, _PHRASE_NOTES, _FEWEST_PITCHES = 0.035, 10, 5
_SAME_PIECE = 0.1  # Of the shorter one's phrases.


def phrases(notes: NoteTable) -> Phrases:
    """Every run of ten top notes that is more than a trill or a tremolo."""
    notes = np.sort(notes, order="onset")
    chords = np.flatnonzero(np.diff(notes["onset"], prepend=-np.inf) > _CHORD_SECONDS)
    tops = bytes(np.maximum.reduceat(notes["pitch"], chords).astype(np.uint8)) if len(notes) else b""
    runs = (tops[start : start + _PHRASE_NOTES] for start in range(len(tops) - _PHRASE_NOTES + 1))
    return frozenset(run for run in runs if len(set(run)) >= _FEWEST_PITCHES)


def is_among(piece: Phrases, others: Iterable[Phrases]) -> bool:
    """Whether a piece shares enough phrases with one of `others` to be the same piece."""
    return any(len(piece & other) > _SAME_PIECE * min(len(piece), len(other)) for other in others)
