"""Arrays as long as a recording, kept in a temporary file and read a block at a time."""

import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from jaxslots.errors import JaxslotsError

_HELD_BYTES = 16 << 20  # A shorter buffer stays in memory.
_ROOMY_FOLDER = "/var/tmp"  # Many systems keep /tmp in memory.
_SPARE_BYTES = 20 << 30  # A cache stops growing when the disk has less than this free.


def temporary_folder() -> str:
    """Where files as long as a recording are kept."""
    if "TMPDIR" not in os.environ and os.access(_ROOMY_FOLDER, os.W_OK):
        return _ROOMY_FOLDER
    return tempfile.gettempdir()


def no_room(error: OSError) -> JaxslotsError:
    """The error for a temporary file that cannot be written."""
    return JaxslotsError(
        f"cannot keep a temporary file in {temporary_folder()} ({error.strerror}); set TMPDIR to a folder with room"
    )


class Buffer:
    """A float32 array of [time, *row] that grows at its end. Its file has no name, so nothing is left behind."""

    dtype = np.dtype(np.float32)

    def __init__(
        self, row: tuple[int, ...] = (), blocks: Iterable[Float[np.ndarray, "time *row"]] = ()
    ) -> None:
        folder = temporary_folder()
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(_HELD_BYTES, buffering=0, dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.shape = (0, *row)
        for block in blocks:
            self.append(block)

    def __len__(self) -> int:
        return self.shape[0]

    def append(self, block: Float[np.ndarray, "time *row"]) -> None:
        assert block.shape[1:] == self.shape[1:]
        unwritten = np.ascontiguousarray(block, self.dtype).reshape(-1).view(np.uint8).data
        try:
            self._file.seek(0, os.SEEK_END)
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise no_room(error) from error
        self.shape = (len(self) + len(block), *self.shape[1:])

    def __getitem__(self, times: slice) -> Float[np.ndarray, "time *row"]:
        start, stop, step = times.indices(len(self))
        if step != 1:
            raise IndexError("a buffer is read in slices with a step of 1")
        stretch = np.empty((max(stop - start, 0), *self.shape[1:]), self.dtype)
        unread = stretch.reshape(-1).view(np.uint8).data
        self._file.seek(start * math.prod(self.shape[1:]) * self.dtype.itemsize)
        while unread and (count := self._file.readinto(unread)):  # type: ignore[attr-defined]
            unread = unread[count:]
        return stretch

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Float[np.ndarray, "time *row"]:
        return np.asarray(self[:], dtype)


class ArrayCache:
    """Numbered lists of arrays that would be slow to compute again, kept on disk while there is room."""

    def __init__(self) -> None:
        self._buffer = Buffer()
        self._places: dict[int, list[tuple[slice, tuple[int, ...], np.dtype]]] = {}

    def __contains__(self, number: int) -> bool:
        return number in self._places

    def offer(self, number: int, arrays: Sequence[np.ndarray]) -> None:
        if shutil.disk_usage(temporary_folder()).free < _SPARE_BYTES:
            return
        places = []
        for array in arrays:
            start, content = len(self._buffer), array.tobytes()
            self._buffer.append(
                np.frombuffer(content + bytes(-len(content) % Buffer.dtype.itemsize), Buffer.dtype)
            )
            places.append((slice(start, len(self._buffer)), array.shape, array.dtype))
        self._places[number] = places

    def __getitem__(self, number: int) -> list[np.ndarray]:
        return [np.ndarray(shape, dtype, self._buffer[span]) for span, shape, dtype in self._places[number]]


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


def cut(signal: Signal, start: int, length: int) -> Shaped[np.ndarray, "length *rest"]:
    """`signal[start : start + length]`, with zeros wherever that lies before the signal's start or after its end."""
    excerpt = np.zeros((length, *signal.shape[1:]), signal.dtype)
    inside = signal[max(start, 0) : max(start + length, 0)]
    excerpt[max(-start, 0) :][: len(inside)] = inside
    return excerpt
