"""Batches as a pure function of their number, so that a resumed run needs no iterator state."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import grain

Example = Mapping[str, np.ndarray]
Batch = dict[str, np.ndarray]

_PREFETCH = 8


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
    import grain

    order = grain.MapDataset.range(len(examples)).shuffle(seed=seed).repeat()
    return _read(examples, steps, lambda step: [order[step * batch_size + row] for row in rows], threads)


def evaluation_batches(
    examples: Sequence[Example], *, count: int, batch_size: int, rows: Sequence[int], threads: int
) -> "grain.DatasetIterator[Batch]":
    """The first `count` examples in order. The last batch is filled up with copies of the last example."""
    numbers = range(-(-count // batch_size))
    return _read(examples, numbers, lambda n: [min(n * batch_size + row, count - 1) for row in rows], threads)


def _read(
    examples: Sequence[Example], numbers: range, indices: Callable[[int], list[int]], threads: int
) -> Iterator[Batch]:
    import grain  # It is slow to import, and a shipped model does without it.

    def batch(number: int) -> Batch:
        chosen = [examples[index] for index in indices(number)]
        return {name: np.stack([example[name] for example in chosen]) for name in chosen[0]}

    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=max(_PREFETCH, threads))
    return iter(grain.MapDataset.range(numbers.start, numbers.stop).map(batch).to_iter_dataset(options))
