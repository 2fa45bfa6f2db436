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
_MODES = {
    **dict.fromkeys(("", "maj", "major", "ionian", "lydian", "mixolydian"), "maj"),
    **dict.fromkeys(("m", "min", "minor", "aeolian", "dorian", "phrygian"), "min"),
}


def _pitch_class(root: re.Match[str]) -> int:
    return (ROOTS.index(root[1]) + root[2].count("#") - root[2].count("b")) % 12


def transposed(label: str, semitones: int) -> str:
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


def key_label(text: str) -> str:
    """One of TRIADS from "E", "Gb:maj", "Key A:minor" or "D dorian". A mode goes by its third; with none it is "X"."""
    words = text.removeprefix("Key").strip()
    if words.casefold() in ("n", "silence"):
        return "N"
    root = _ROOT.match(words)
    mode = words[root.end() :].strip(": \t").casefold() if root else ""
    if not root or mode not in (*_MODES, "modal", "locrian"):
        raise ValueError(f"{text!r} is not a key, such as F#:min")
    return f"{ROOTS[_pitch_class(root)]}:{_MODES[mode]}" if mode in _MODES else "X"


def triad_tones() -> Float[np.ndarray, "24 12"]:
    """1 for each pitch class of each triad."""
    return np.array(
        [np.isin((np.arange(12) - root) % 12, shape) for shape in _SHAPES for root in range(12)], float
    )
