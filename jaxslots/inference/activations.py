"""What one stage of inference hands to the next, without leaving the device."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from jaxslots.inference.batcher import Batcher, Example, prefetch
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.programs import Program

BUDGET_BYTES = 512 << 20


class Budget:
    """The device memory that the stages of one recording may fill with activations between their passes."""

    def __init__(self, size: int | None = None) -> None:
        self._left = BUDGET_BYTES if size is None else size

    def take(self, size: int) -> bool:
        """Whether there was room."""
        fits = size <= self._left
        self._left -= size * fits
        return fits


class Activations:
    """A batcher's results for `count` chunks, to be gone through any number of times.

    `example(number)` gives a chunk's arguments, or None for a silent chunk, whose result is None. Results are held
    while `budget` has room. The others are computed again in each pass.
    """

    def __init__(
        self, batcher: Batcher, example: Callable[[int], Example | None], count: int, budget: Budget | None
    ) -> None:
        self._batcher, self._example, self._count, self._budget = batcher, example, count, budget
        self._held: dict[int, Future] = {}

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        futures = prefetch(map(self._submit, range(self._count)), self._batcher.in_flight)
        for number, future in enumerate(futures):
            result = None if future is None else future.result()
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(result))
            if future and number not in self._held and self._budget and self._budget.take(size):
                self._held[number] = future
            yield result

    def _submit(self, number: int) -> Future | None:
        if number in self._held:
            return self._held[number]
        example = self._example(number)
        return None if example is None else self._batcher.submit(*example)


class Stream:
    """The chunks' results, read as one long array in windows that start ever later. Time is the last axis but one."""

    def __init__(self, chunks: Chunks, results: Iterable[Shaped[Array, "*rows size width"] | None]) -> None:
        self.chunks, self._upcoming = chunks, enumerate(results)
        self._near: dict[int, Array | None] = {}

    def window(self, start: int, length: int) -> Shaped[Array, "*rows length width"] | None:
        """Zeros stand for silent chunks and for frames beyond the ends. None if there is nothing else."""
        chunks = self.chunks
        numbers = range(chunks.containing(start), chunks.containing(start + length - 1) + 1)
        while numbers[-1] not in self._near:
            self._near.update([next(self._upcoming)])
        self._near = {number: result for number, result in self._near.items() if number >= numbers[0]}
        # Every window has as many parts, so one program serves them all.
        spans = np.zeros((-(-(length - 1) // chunks.stride) + 1, 3), np.int32)
        parts: list[Array] = []
        for number in numbers:
            kept = chunks.kept(number)
            if (result := self._near[number]) is not None and kept.start - length < start < kept.stop:
                spans[len(parts)] = kept.start - start, kept.stop - start, chunks.start(number) - start
                parts.append(result)
        return _gather(parts + parts[:1] * (len(spans) - len(parts)), spans, length=length) if parts else None


@Program
def _gather(
    parts: list[Shaped[Array, "*rows size width"]], spans: Int[Array, "parts 3"], *, length: int
) -> Shaped[Array, "*rows length width"]:
    """`spans` has where each part's kept frames start and stop in the window, and where its first frame lies."""
    times, window = jnp.arange(length), jnp.zeros((), parts[0].dtype)
    for part, (start, stop, first) in zip(parts, spans, strict=True):
        is_kept = (times >= start) & (times < stop)
        window = jnp.where(is_kept[:, None], jnp.take(part, times - first, -2, mode="clip"), window)
    return window
