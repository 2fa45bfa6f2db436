"""Chords and keys as labels in Harte's syntax, and as 25 classes: 12 major, 12 minor and none."""

import functools
import re

import numpy as np
from jaxtyping import Float

ROOTS = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
# Weights depend on this order.
TRIADS = (*(f"{root}:{quality}" for quality in ("maj", "min") for root in ROOTS), "N")
NONE, UNKNOWN = TRIADS.index("N"), -1

_ROOT = re.compile(r"([A-G])([#b]*)")
_SHAPES = ((0, 4, 7), (0, 3, 7))


def _pitch_class(root: re.Match[str]) -> int:
    return (ROOTS.index(root[1]) + root[2].count("#") - root[2].count("b")) % 12


def transposed(label: str, semitones: int) -> str:
    """A chord's or a key's label, with its root moved."""
    root = _ROOT.match(label)
    return ROOTS[(_pitch_class(root) + semitones) % 12] + label[root.end() :] if root else label


@functools.lru_cache(4096)
def triad_class(label: str) -> int:
    """As mir_eval's MajMin sees it: sevenths count as their triads, and other chords are UNKNOWN.

    Raises ValueError for what is not a chord.
    """
    if label in TRIADS:
        return TRIADS.index(label)
    from mir_eval import chord  # A second to import.

    try:
        root, tones, _ = chord.encode(label)
    except chord.InvalidChordException as error:
        raise ValueError(f"{label!r} is not a chord in Harte's syntax, such as F#:min7") from error
    shape = tuple(np.flatnonzero(tones[:8] > 0).tolist())
    return 12 * _SHAPES.index(shape) + root if shape in _SHAPES else UNKNOWN


@functools.lru_cache(4096)
def is_harte(label: str) -> bool:
    """Whether a label is a chord in Harte's syntax, or "N" or "X"."""
    try:
        triad_class(label)
    except ValueError:
        return False
    return True


def triad_tones() -> Float[np.ndarray, "24 12"]:
    """1 for each pitch class of each triad."""
    return np.array(
        [np.isin((np.arange(12) - root) % 12, shape) for shape in _SHAPES for root in range(12)], float
    )
