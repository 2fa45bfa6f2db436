"""The likeliest sequence of states, for chords, keys, bars and where there is music."""

import numpy as np
from jaxtyping import Float, Int


def viterbi(
    scores: Float[np.ndarray, "time states"], change: float | Float[np.ndarray, "states states"]
) -> Int[np.ndarray, " time"]:
    """The states whose scores sum highest. `change` is the cost of any change, or of each step from row to column."""
    states = np.arange(scores.shape[1])
    costs = change if isinstance(change, np.ndarray) else change * (states[:, None] != states)
    before = np.empty(scores.shape, np.min_scalar_type(len(states)))
    totals = scores[0].astype(np.float64)
    for time in range(1, len(scores)):
        arriving = totals - costs.T
        before[time] = best = arriving.argmax(1)
        totals = arriving[states, best] + scores[time]
    path = np.full(len(scores), totals.argmax())
    for time in range(len(scores) - 1, 0, -1):
        path[time - 1] = before[time, path[time]]
    return path


def runs(path: np.ndarray) -> list[slice]:
    """The stretches in which a path stays in one state."""
    edges = [0, *(np.flatnonzero(path[1:] != path[:-1]) + 1).tolist(), len(path)]
    return list(map(slice, edges, edges[1:]))
