"""Batches as a pure function of their number, so that a resumed run needs no iterator state."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import grain

Example = Mapping[str, np.ndarray]
Batch = dict[str, np.ndarray]
Arrays = dict[str, tuple[tuple[int, ...], type]]  # The shape and the type of each array of an example.

_PREFETCH = 8


class Draws(Sequence):
    """`length` random examples, each a function of its index. A subclass gives `draw`."""

    length: int

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        raise NotImplementedError

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        index = range(len(self))[index]
        return self.draw(np.random.default_rng(index), index)


def training_batches(
    examples: Sequence[Example],
    *,
    batch_size: int,
    rows: Sequence[int],
    seed: int,
    steps: range,
    threads: int,
) -> "grain.DatasetIterator[Batch]":
    """This host's `rows` of each global batch, reshuffled every epoch. Close it when done."""
    return _read(training_batch_maker(examples, batch_size=batch_size, rows=rows, seed=seed), steps, threads)


def training_batch_maker(
    examples: Sequence[Example], *, batch_size: int, rows: Sequence[int], seed: int
) -> Callable[[int], Batch]:
    """The function from a step to its batch."""
    import grain

    order = grain.MapDataset.range(len(examples)).shuffle(seed=seed).repeat()
    return lambda step: _stack([examples[order[step * batch_size + row]] for row in rows])


def evaluation_batches(
    examples: Sequence[Example], *, count: int, batch_size: int, rows: Sequence[int], threads: int
) -> "grain.DatasetIterator[Batch]":
    """The first `count` examples in order. The last batch is filled up with copies of the last example."""

    def batch(number: int) -> Batch:
        return _stack([examples[min(number * batch_size + row, count - 1)] for row in rows])

    return _read(batch, range(-(-count // batch_size)), threads)


def _stack(examples: Sequence[Example]) -> Batch:
    return {name: np.stack([example[name] for example in examples]) for name in examples[0]}


def _read(batch: Callable[[int], Batch], numbers: range, threads: int) -> Iterator[Batch]:
    import grain  # It is slow to import, and a shipped model does without it.

    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=max(_PREFETCH, threads))
    return iter(grain.MapDataset.range(numbers.start, numbers.stop).map(batch).to_iter_dataset(options))
