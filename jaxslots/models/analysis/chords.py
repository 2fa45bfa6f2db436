"""Runs of chords as labelled spans, and the sevenths and inversions of the network's triads."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxslots.decoding.paths import runs, viterbi
from jaxslots.models.analysis.partials import Partials
from jaxslots.music.annotations import Span
from jaxslots.music.harmony import NONE, ROOTS, TRIADS

# For major and for minor triads, each quality with the semitones of its seventh, and how strong that must be against
# the triad's tones. A major seventh needs more, as it is also a harmonic of the third and of the fifth.
_QUALITIES = (
    (("maj", 0, 0.0), ("7", 10, 0.4), ("maj7", 11, 0.5)),
    (("min", 0, 0.0), ("min7", 10, 0.5)),
)
# Each bass note's label and semitones, and by how much it must outweigh the root.
_INVERSIONS = (
    (("", 0, 0.0), ("/3", 4, 0.3), ("/5", 7, 0.5)),
    (("", 0, 0.0), ("/b3", 3, 0.3), ("/5", 7, 0.5)),
)
_FULL_STRENGTH, _PASSING_WEIGHT, _BASS_WEIGHT, _THIRD_HARMONIC = 0.4, 1.0, 0.5, 0.5
# The cost of another seventh or bass within one triad. A second's evidence is at most about as much.
_CHANGE = 0.5


def spans(
    classes: Int[np.ndarray, " time"],
    times: Float[np.ndarray, " time"],
    seconds: float,
    labels: Sequence[str] = TRIADS,
) -> tuple[Span, ...]:
    """They cover the time from 0 to `seconds`. `times` are the middles of the frames."""
    changes = np.flatnonzero((np.diff(classes) != 0) & (times[1:] < seconds))
    edges = [0.0, *((times[changes] + times[changes + 1]) / 2).tolist(), seconds]
    return tuple(map(Span, edges, edges[1:], (labels[number] for number in classes[np.r_[0, changes + 1]])))


def in_full(
    triads: Int[np.ndarray, " time"], partials: Partials, step: float
) -> tuple[Int[np.ndarray, " time"], list[str]]:
    """Each frame's chord with its seventh and its bass, as an index into the labels. A frame lasts `step` seconds."""
    classes, labels = np.zeros(len(triads), int), ["N"]
    for run in runs(triads):
        if (triad := triads[run.start]) != NONE:
            names, scores = _variants(triad, np.asarray(partials.chroma[run]), np.asarray(partials.bass[run]))
            classes[run] = len(labels) + viterbi(scores * step, _CHANGE)
            labels += names
    return classes, labels


def _variants(
    triad: int, chroma: Float[np.ndarray, "time 12"], bass: Int[np.ndarray, " time"]
) -> tuple[list[str], Float[np.ndarray, "time variants"]]:
    """A triad's sevenths and inversions, and their scores against the plain triad's."""
    minor, root = divmod(triad, 12)
    chroma = np.roll(chroma, -root, 1)
    chroma = (chroma - np.median(chroma, 1, keepdims=True)).clip(0)
    # The strongest tone is left out, since the bass doubles it.
    tones = np.sort(chroma[:, [0, 4 - minor, 7]])[:, :2].mean(1, keepdims=True)
    bass = np.where(bass < 0, 0, (bass - root) % 12)
    frames = np.arange(len(bass))
    # Over a third in the bass, its third harmonic would pass for a seventh.
    chroma[frames, (bass + 7) % 12] -= _THIRD_HARMONIC * chroma[frames, bass]
    # The limit keeps a loud passing note from counting for more than a soft one that is held.
    strength = (chroma / (_FULL_STRENGTH * tones + 1e-9)).clip(0, 1)
    # Where a melody passes through the second, fourth and sixth, it passes through the seventh too.
    strength -= _PASSING_WEIGHT * strength[:, [2, 5, 9]].mean(1, keepdims=True)
    variants = {
        f"{ROOTS[root]}:{quality}{inversion}": bool(seventh) * (strength[:, seventh] - least)
        + _BASS_WEIGHT * ((bass == lowest) - lead)
        for quality, seventh, least in _QUALITIES[minor]
        for inversion, lowest, lead in _INVERSIONS[minor]
    }
    return list(variants), np.stack(list(variants.values()), 1)
