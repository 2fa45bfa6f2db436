"""The likeliest sequence of states, and the runs in a sequence."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

Costs = Float[np.ndarray, "states states"]  # Of each step from row to column.


def viterbi(
    scores: Float[np.ndarray, "time states"], change: float | Costs | Callable[[int], Costs]
) -> Int[np.ndarray, " time"]:
    """The states whose scores sum highest.

    `change` is the cost of any change, or of each step, or a function that gives those of the steps into a time.
    """
    totals = scores.astype(np.float64)
    fixed: Any = change
    is_flat = not callable(change) and np.ndim(fixed) == 0
    matrix = fixed * (1 - np.eye(scores.shape[1])) if is_flat else fixed
    costs = change if callable(change) else lambda _: matrix
    for time, (before, total) in enumerate(itertools.pairwise(totals), 1):
        if is_flat:
            total += np.maximum(before, before.max() - fixed)
        else:
            total += (before[:, None] - costs(time)).max(0)
    path = totals.argmax(1)
    for time in range(len(path) - 2, -1, -1):
        if not is_flat or path[time] != path[time + 1]:
            path[time] = (totals[time] - costs(time + 1)[:, path[time + 1]]).argmax()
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
