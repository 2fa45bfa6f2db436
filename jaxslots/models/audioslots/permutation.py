"""Keeps each speaker in the same output from one chunk to the next, though the network's slots have no order."""

import numpy as np
import scipy.optimize
from jaxtyping import Int

from jaxslots.audio.chunking import OverlapAdd, Sources

_QUIET = 1e-3  # An overlap with less of the greatest power so far says nothing about who is who.


def best_order(wanted: Sources, found: Sources, inertia: float = 0.0) -> Int[np.ndarray, " sources"]:
    """The order of `found` that is nearest to `wanted`. `inertia` is what a source gains by staying in its place."""
    similarity = wanted.reshape(len(wanted), -1).astype(np.float64) @ found.reshape(len(found), -1).T
    similarity += (inertia + 1e-30) * np.eye(len(found))
    return scipy.optimize.linear_sum_assignment(similarity, maximize=True)[1]


class Stitcher(OverlapAdd):
    """Overlap-add that also matches each chunk's voices to those of the chunk before, where the two overlap."""

    def __init__(self, size: int, overlap: int) -> None:
        super().__init__(size, overlap)
        self._power = 0.0

    def order(self, voices: Sources) -> Int[np.ndarray, " sources"]:
        """The order of the next chunk's voices that continues the last chunk's."""
        self._power = max(self._power, float(np.mean(voices**2, dtype=np.float64)))
        if not (count := self.tail.shape[1]):
            return np.arange(len(voices))
        head = voices[:, :count]
        return best_order(self.tail[: len(voices)], head, _QUIET * self._power * head.size)
