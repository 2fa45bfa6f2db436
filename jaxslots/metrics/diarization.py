"""How well turns say who speaks when."""

from collections.abc import Sequence

import numpy as np
import scipy.optimize
from jaxtyping import Bool, Float

from jaxslots.io.turns import Turn


def error_seconds(true: Sequence[Turn], found: Sequence[Turn]) -> tuple[float, float, float, float]:
    """The missed, false and confused speech, and all true speech. The first three over the last are the diarization
    error, with no collar. Overlapped speech counts once for each speaker, and names are matched for the least error.
    """
    edges = np.unique([0.0, *(time for turn in (*true, *found) for time in turn[1:])])
    seconds, (wanted, given) = np.diff(edges), (_talking(turns, edges) for turns in (true, found))
    shared = (wanted * seconds) @ given.T
    right = shared[scipy.optimize.linear_sum_assignment(shared, maximize=True)].sum()
    speech, claimed = wanted.sum(0) @ seconds, given.sum(0) @ seconds
    both = np.minimum(wanted.sum(0), given.sum(0)) @ seconds
    return float(speech - both), float(claimed - both), float(both - right), float(speech)


def _talking(
    turns: Sequence[Turn], edges: Float[np.ndarray, " spans+1"]
) -> Bool[np.ndarray, "speakers spans"]:
    names = sorted({turn.speaker for turn in turns})
    talking = np.zeros((len(names), len(edges) - 1), bool)
    for speaker, *times in turns:
        talking[names.index(speaker), slice(*np.searchsorted(edges, times))] = True
    return talking
