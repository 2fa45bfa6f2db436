"""Long signals as overlapping chunks of one length, so that a network compiles once and memory stays constant."""

import dataclasses
import math
from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from jaxslots.io import progress
from jaxslots.io.buffer import Signal, cut

# The peak of a silent chunk, in a signal of unit power. The networks normalise their input, and would find notes in it.
_SILENT = 1e-3


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Where the chunks of a signal lie. Each frame is kept from exactly one of them.

    Attributes:
        length: Of the signal, in samples.
        size: Of a chunk, in frames.
        margin: The frames dropped on each side of a chunk, except at the ends of the signal.
        hop: The samples in a frame.
        lead: Frames of zeros before the signal, so that its start need not be at the edge of a chunk.
        overhang: Further samples read on each side of a chunk, for the STFT windows of its outer frames.
        align_end: Whether the last chunk is moved back to end with the signal, where it would be padded with zeros.
    """

    length: int
    size: int
    margin: int
    hop: int = 1
    lead: int = 0
    overhang: int = 0
    align_end: bool = False

    @property
    def frames(self) -> int:
        """The frames of the whole signal."""
        return max(math.ceil(self.length / self.hop), 1)

    @property
    def stride(self) -> int:
        """The frames from one chunk to the next."""
        return self.size - 2 * self.margin

    def __len__(self) -> int:
        beyond_first = self.frames + 2 * self.lead - self.size
        return 1 + max(0, math.ceil(beyond_first / self.stride))

    def start(self, number: int) -> int:
        """The first frame of a chunk. It is negative in the lead."""
        start = number * self.stride - self.lead
        return min(start, max(self.frames - self.size, 0)) if self.align_end else start

    def kept(self, number: int) -> range:
        """The frames of the signal that are taken from a chunk."""
        first = number * self.stride - self.lead + self.margin
        stop = first + self.stride if number < len(self) - 1 else self.frames
        return range(first if number else 0, stop)

    def kept_slice(self, number: int) -> slice:
        """The same frames, counted from the chunk's start."""
        kept, start = self.kept(number), self.start(number)
        return slice(kept.start - start, kept.stop - start)

    def containing(self, frame: int) -> int:
        """The number of the chunk that a frame is taken from."""
        return min(max(frame + self.lead - self.margin, 0) // self.stride, len(self) - 1)

    def read(self, signal: Signal, number: int) -> Shaped[np.ndarray, "samples *rest"]:
        """A chunk's samples, with its overhang."""
        first = self.start(number) * self.hop - self.overhang
        return cut(signal, first, self.size * self.hop + 2 * self.overhang)

    def example(self, signal: Signal, number: int, silent: float = _SILENT) -> tuple[np.ndarray] | None:
        """A chunk as a `Batcher` takes it, or None if no sample exceeds `silent`."""
        chunk = self.read(signal, number)
        return (chunk,) if np.abs(chunk).max() > silent else None

    def examples(self, signal: Signal, silent: float = _SILENT) -> Iterator[tuple[np.ndarray] | None]:
        return (self.example(signal, number, silent) for number in range(len(self)))

    def join(
        self,
        results: Iterable[PyTree[np.ndarray] | None],
        silence: PyTree[np.ndarray],
        label: str = "processing",
    ) -> PyTree[np.ndarray]:
        """Each chunk's small arrays of [size, ...] as arrays of [frames, ...]. A None gives frames of `silence`."""
        joined = jax.tree.map(lambda row: np.full((self.frames, *row.shape), row, row.dtype), silence)
        for number, result in enumerate(progress.bar(results, label, len(self))):
            kept = self.kept(number)
            for whole, part in zip(jax.tree.leaves(joined), jax.tree.leaves(result), strict=False):
                whole[kept.start : kept.stop] = part[self.kept_slice(number)]
        return joined
