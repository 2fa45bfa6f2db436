"""From each frame's scores to a run of chords."""

import numpy as np
from jaxtyping import Float, Int

from jaxslots.music.annotations import Span
from jaxslots.music.harmony import TRIADS


def viterbi(scores: Float[np.ndarray, "time classes"], change: float) -> Int[np.ndarray, " time"]:
    """The classes whose scores sum highest, when each change costs `change`."""
    totals = np.zeros(scores.shape[1])
    stays = np.empty(scores.shape, bool)
    leaders = np.empty(len(scores), int)
    for time, row in enumerate(scores):
        leaders[time] = totals.argmax()
        changed = totals[leaders[time]] - change
        stays[time] = totals >= changed
        totals = np.maximum(totals, changed) + row
    path, current = np.empty(len(scores), int), totals.argmax()
    for time in reversed(range(len(scores))):
        path[time] = current
        if not stays[time, current]:
            current = leaders[time]
    return path


def spans(
    classes: Int[np.ndarray, " time"], times: Float[np.ndarray, " time"], seconds: float
) -> tuple[Span, ...]:
    """They cover the time from 0 to `seconds`. `times` are the middles of the frames."""
    changes = np.flatnonzero((np.diff(classes) != 0) & (times[1:] < seconds))
    edges = [0.0, *((times[changes] + times[changes + 1]) / 2).tolist(), seconds]
    labels = (TRIADS[number] for number in classes[np.r_[0, changes + 1]])
    return tuple(map(Span, edges, edges[1:], labels))
