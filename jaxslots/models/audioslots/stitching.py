"""Long recordings as overlapping windows, whose voices are put in one order and faded into each other."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.optimize
from jaxtyping import Float, Int

from jaxslots.audio.windows import cut

Sound = Float[np.ndarray, "samples *channels"]
Parts = Float[np.ndarray, "parts samples *channels"]

_QUIET = 1e-3  # An overlap with less of the power heard so far says nothing about who is who.


def best_order(wanted: Parts, found: Parts, inertia: float = 0.0) -> Int[np.ndarray, " parts"]:
    """The order of `found` that is nearest to `wanted`. `inertia` is what each part gains by staying in its place."""
    shared = wanted.reshape(len(wanted), -1).astype(np.float64) @ found.reshape(len(found), -1).T
    return scipy.optimize.linear_sum_assignment(
        shared + (inertia + 1e-30) * np.eye(len(found)), maximize=True
    )[1]


class Stitcher:
    """Cuts a recording into windows, takes their parts in turn, and gives back what is final."""

    def __init__(self, size: int, overlap: int) -> None:
        self._size, self._step = size, size - overlap
        self._tail, self._power = np.zeros((0, 0), np.float32), 0.0

    def windows(self, blocks: Iterable[Sound]) -> Iterator[Sound]:
        """Only the last may be short, and unless it is the first, it is longer than the overlap."""
        held, covered = None, 0
        for block in blocks:
            held = block if held is None else np.concatenate([held, block])
            while len(held) >= self._size:
                yield held[: self._size]
                held, covered = held[self._step :], self._size - self._step
        if held is not None and len(held) > covered:
            yield held

    def filled(self, window: Sound) -> Sound:
        """Repeating a short window keeps its level and its voices. The paper's chunks get zeros."""
        if self._step == self._size:
            return cut(window, 0, self._size)
        return np.resize(window, (self._size, *window.shape[1:]))

    def order(self, voices: Parts) -> Int[np.ndarray, " parts"]:
        """The order of a window's voices that continues the last window's."""
        self._power = max(self._power, float(np.mean(voices**2, dtype=np.float64)))
        if not (count := self._tail.shape[1]):
            return np.arange(len(voices))
        head = voices[:, :count]
        return best_order(self._tail[: len(voices)], head, _QUIET * self._power * head.size)

    def add(self, parts: Parts) -> Parts:
        if count := self._tail.shape[1]:
            rising = np.sin(np.pi / 2 * (np.arange(count, dtype=np.float32) + 0.5) / count) ** 2
            rising = rising.reshape(-1, *[1] * (parts.ndim - 2))
            faded = self._tail + rising * (parts[:, :count] - self._tail)
            parts = np.concatenate([faded, parts[:, count:]], 1)
        self._tail = parts[:, self._step :]
        return parts[:, : self._step]

    def finish(self) -> Parts:
        return self._tail
