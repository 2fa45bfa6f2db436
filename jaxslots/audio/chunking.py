"""Long signals as overlapping chunks of one length, so that a network compiles once and memory stays constant.

A network's outputs for the chunks are joined in one of two ways. Frames, such as piano rolls or logits, drop a margin
on each side of a chunk (`Chunks`, `apply_in_chunks`). Waveforms are cross-faded (`OverlapAdd`).
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from jaxtyping import Float, Shaped

from jaxslots.io import progress
from jaxslots.io.buffer import Buffer, Signal

Samples = Float[np.ndarray, "samples *channels"]
Sources = Float[np.ndarray, "sources samples *channels"]
# Runs a network on each tuple of arguments, and gives the results in order. None gives None.
MapChunks = Callable[[Iterable[tuple[np.ndarray] | None]], Iterable[np.ndarray | None]]

# The peak of a silent chunk, in a signal of unit power. The networks normalise their input, and would find notes in it.
_SILENT = 1e-3


def cut(signal: Signal, start: int, length: int) -> Shaped[np.ndarray, "length *rest"]:
    """`signal[start : start + length]`, with zeros wherever that lies before the signal's start or after its end."""
    excerpt = np.zeros((length, *signal.shape[1:]), signal.dtype)
    inside = signal[max(start, 0) : max(start + length, 0)]
    excerpt[max(-start, 0) :][: len(inside)] = inside
    return excerpt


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
