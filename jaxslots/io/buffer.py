"""Arrays as long as a recording, kept in a temporary file and read a block at a time."""

import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
import soxr
from jaxtyping import Float, Shaped

from jaxslots.errors import JaxslotsError

_HELD_BYTES = 16 << 20  # A shorter buffer stays in memory.
_ROOMY_FOLDER = "/var/tmp"  # Many systems keep /tmp in memory.


def temporary_folder() -> str:
    """Where files as long as a recording are kept."""
    if "TMPDIR" not in os.environ and os.access(_ROOMY_FOLDER, os.W_OK):
        return _ROOMY_FOLDER
    return tempfile.gettempdir()


class Spool(tempfile.SpooledTemporaryFile):
    """Bytes in memory, or once they are many, in a file that has no name, so that nothing is left behind."""

    def __init__(self) -> None:
        super().__init__(_HELD_BYTES, buffering=0, dir=temporary_folder())

    def write(self, content: Any) -> int:
        unwritten = memoryview(content)
        try:
            while unwritten:
                unwritten = unwritten[super().write(unwritten) :]
        except OSError as error:
            raise JaxslotsError(
                f"cannot keep a temporary file in {temporary_folder()} ({error.strerror}); "
                "set TMPDIR to a folder with room"
            ) from error
        return len(content)

    def __del__(self) -> None:
        self.close()


class Buffer:
    """A float32 array of [time, *row] that grows at its end."""

    dtype = np.dtype(np.float32)

    def __init__(
        self, row: tuple[int, ...] = (), blocks: Iterable[Float[np.ndarray, "time *row"]] = ()
    ) -> None:
        self._file, self.shape = Spool(), (0, *row)
        for block in blocks:
            self.append(block)

    def __len__(self) -> int:
        return self.shape[0]

    def append(self, block: Float[np.ndarray, "time *row"]) -> None:
        assert block.shape[1:] == self.shape[1:]
        self._file.seek(0, os.SEEK_END)
        self._file.write(np.ascontiguousarray(block, self.dtype).reshape(-1).view(np.uint8))
        self.shape = (len(self) + len(block), *self.shape[1:])

    def __getitem__(self, times: slice) -> Float[np.ndarray, "time *row"]:
        start, stop, step = times.indices(len(self))
        if step != 1:
            raise IndexError("a buffer is read in slices with a step of 1")
        stretch = np.empty((max(stop - start, 0), *self.shape[1:]), self.dtype)
        unread = stretch.reshape(-1).view(np.uint8).data
        self._file.seek(start * math.prod(self.shape[1:]) * self.dtype.itemsize)
        while unread and (count := self._file.readinto(unread)):
            unread = unread[count:]
        return stretch

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Float[np.ndarray, "time *row"]:
        return np.asarray(self[:], dtype)


class View:
    """A signal seen through a function that treats each of its times alone. Only what is read is computed."""

    def __init__(self, signal: "Signal", function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._signal, self._function = signal, function
        nothing = function(signal[:0])
        self.shape: tuple[int, ...] = (len(signal), *nothing.shape[1:])
        self.dtype: np.dtype = nothing.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, times: slice) -> np.ndarray:
        return self._function(self._signal[times])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


Signal: TypeAlias = np.ndarray | Buffer | View  # Of [time, *row]. All that they share is slices of time.


def iter_blocks(signal: Signal, size: int) -> Iterator[np.ndarray]:
    return (signal[start : start + size] for start in range(0, len(signal), size))


def resampled(blocks: Iterable[np.ndarray], rate: float, new_rate: float, *row: int) -> Iterator[np.ndarray]:
    """Float32 blocks of [time, *row] at another rate. `row` is the number of channels, if they have that axis."""
    resampler = soxr.ResampleStream(rate, new_rate, math.prod(row))
    yield from map(resampler.resample_chunk, blocks)
    yield resampler.resample_chunk(np.zeros((0, *row), np.float32), last=True)


def cut(signal: Signal, start: int, length: int) -> Shaped[np.ndarray, "length *rest"]:
    """`signal[start : start + length]`, with zeros wherever that lies before the signal's start or after its end."""
    excerpt = np.zeros((length, *signal.shape[1:]), signal.dtype)
    inside = signal[max(start, 0) : max(start + length, 0)]
    excerpt[max(-start, 0) :][: len(inside)] = inside
    return excerpt
