"""The likeliest sequence of states, and the runs in a sequence."""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped


def viterbi(
    scores: Float[np.ndarray, "time states"], change: float | Float[np.ndarray, "states states"]
) -> Int[np.ndarray, " time"]:
    """The states whose scores sum highest. `change` is the cost of any change, or of each step from row to column."""
    totals = scores.astype(np.float64)
    is_matrix = np.ndim(change) > 0
    for before, total in itertools.pairwise(totals):
        total += (before[:, None] - change).max(0) if is_matrix else np.maximum(before, before.max() - change)
    path = totals.argmax(1)
    costs = change if isinstance(change, np.ndarray) else change * (1 - np.eye(scores.shape[1]))
    for time in range(len(path) - 2, -1, -1):
        if is_matrix or path[time] != path[time + 1]:
            path[time] = (totals[time] - costs[:, path[time + 1]]).argmax()
    return path


def runs(path: Shaped[np.ndarray, " time"]) -> list[slice]:
    """The stretches in which a sequence keeps one value."""
    edges = [0, *(np.flatnonzero(path[1:] != path[:-1]) + 1).tolist(), len(path)]
    return list(map(slice, edges, edges[1:])) if len(path) else []


def true_runs(marked: Bool[np.ndarray, " time"], gap: float = 0, shortest: float = 0) -> list[slice]:
    """The stretches that are marked, joined across breaks of under `gap` steps, that last `shortest` or more."""
    joined: list[slice] = []
    for run in runs(marked):
        if marked[run.start]:
            is_near = joined and run.start - joined[-1].stop < gap
            joined.append(slice(joined.pop().start, run.stop) if is_near else run)
    return [run for run in joined if run.stop - run.start >= shortest]
