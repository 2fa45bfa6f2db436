"""Long signals as overlapping chunks of one length, so that a network compiles once and memory stays constant.

A network's outputs for the chunks are joined in one of two ways. Frames, such as piano rolls or logits, drop a margin
on each side of a chunk (`Chunks`, `apply_in_chunks`). Waveforms are cross-faded (`OverlapAdd`).
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from jaxtyping import Float

from jaxslots.inference.chunks import Chunks
from jaxslots.io import progress
from jaxslots.io.buffer import Buffer, Signal, cut

Samples = Float[np.ndarray, "samples *channels"]
Sources = Float[np.ndarray, "sources samples *channels"]
# Runs a network on each tuple of arguments, and gives the results in order. None gives None.
MapChunks = Callable[[Iterable[tuple[np.ndarray] | None]], Iterable[np.ndarray | None]]

# The peak of a silent chunk, in a signal of unit power. The networks normalise their input, and would find notes in it.
_SILENT = 1e-3


def apply_in_chunks(
    network: MapChunks,
    signal: Signal,
    frame_shape: tuple[int, ...],
    *,
    size: int,
    margin: int,
    hop: int = 1,
    overhang: int = 0,
) -> Buffer:
    """Runs a network over a signal of unit power, and returns its outputs as [time, *frame_shape].

    The network maps a chunk to [size, *frame_shape]. A silent chunk gives zeros. `Chunks` describes the keywords.
    """
    chunks = Chunks(len(signal), size, margin, hop, lead=margin, overhang=overhang)

    def arguments(number: int) -> tuple[np.ndarray] | None:
        chunk = chunks.read(signal, number)
        return (chunk,) if np.abs(chunk).max() > _SILENT else None

    joined = Buffer(frame_shape)
    outputs = network(map(arguments, range(len(chunks))))
    for number, output in enumerate(progress.bar(outputs, "processing", len(chunks))):
        frames = np.zeros((size, *frame_shape), np.float32) if output is None else output
        joined.append(frames[chunks.kept_slice(number)])
    return joined


class OverlapAdd:
    """Splits a stream into chunks of `size` samples, and cross-fades the sources that are separated from each.

    Attributes:
        tail: The end of the last chunk's sources, which the next chunk overlaps.
    """

    def __init__(self, size: int, overlap: int) -> None:
        self._size, self._stride = size, size - overlap
        self.tail: Sources = np.zeros((0, 0), np.float32)

    def split(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        """Blocks of any lengths as chunks. Only the last may be short, and unless it is the first, it is longer
        than the overlap."""
        pending, covered = None, 0
        for block in blocks:
            pending = block if pending is None else np.concatenate([pending, block])
            while len(pending) >= self._size:
                yield pending[: self._size]
                pending, covered = pending[self._stride :], self._size - self._stride
        if pending is not None and len(pending) > covered:
            yield pending

    def pad(self, chunk: Samples) -> Samples:
        """A short chunk at full size. It is repeated, which keeps its level; without overlap, it gets zeros."""
        if self._stride == self._size:
            return cut(chunk, 0, self._size)
        return np.resize(chunk, (self._size, *chunk.shape[1:]))

    def add(self, sources: Sources) -> Sources:
        """Takes the next chunk's sources, and returns the samples that no later chunk overlaps."""
        if count := self.tail.shape[1]:
            fade_in = np.sin(np.pi / 2 * (np.arange(count, dtype=np.float32) + 0.5) / count) ** 2
            fade_in = fade_in.reshape(-1, *[1] * (sources.ndim - 2))
            faded = self.tail + fade_in * (sources[:, :count] - self.tail)
            sources = np.concatenate([faded, sources[:, count:]], 1)
        self.tail = sources[:, self._stride :]
        return sources[:, : self._stride]
