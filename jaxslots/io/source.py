"""Where a recording's bytes come from: a file, a pipe, a file object or memory."""

import contextlib
import io
import os
import stat
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO, TypeAlias

from jaxslots.errors import JaxslotsError
from jaxslots.io import buffer, files

Encoded: TypeAlias = files.PathLike | bytes | bytearray | memoryview | IO[bytes]

_COPY_BYTES = 1 << 20


def is_encoded(given: object) -> bool:
    """Whether `Source` can take it."""
    return isinstance(given, str | os.PathLike | bytes | bytearray | memoryview) or hasattr(given, "read")


class Source:
    """A sound file that can be read any number of times, or `duration` seconds of it from `start`.

    A pipe or a file object is copied to a temporary file when it is first opened. `name` is for messages.
    """

    def __init__(
        self, given: Encoded, start: float = 0.0, duration: float | None = None, name: str | None = None
    ) -> None:
        self.start, self.duration = start, duration
        self._given: Any = Path(given) if isinstance(given, str | os.PathLike) else given
        self._copy: BinaryIO | None = None
        own_name = str(self._given) if isinstance(self._given, Path) else getattr(given, "name", None)
        self.name: str = name or (own_name if isinstance(own_name, str) else "the audio")

    @contextlib.contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """The whole file, unbuffered and seekable, at its start. It serves one reader at a time."""
        if isinstance(self._given, bytes | bytearray | memoryview):
            yield io.BytesIO(self._given)
            return
        if self._copy is None and isinstance(self._given, Path):
            with self._given.open("rb", buffering=0) as file:
                if not stat.S_ISFIFO(os.fstat(file.fileno()).st_mode) and file.seekable():
                    yield file
                    return
                self._copy = self._copied(file)
        elif self._copy is None:
            with _from_its_position(self._given, self.name) as stream:
                self._copy = self._copied(stream)
        self._copy.seek(0)
        yield self._copy

    def _copied(self, stream: IO[bytes]) -> BinaryIO:
        with _naming_the_remedy():
            copy = tempfile.TemporaryFile(buffering=0, dir=buffer.temporary_folder())  # noqa: SIM115
        weakref.finalize(self, copy.close)
        while content := stream.read(_COPY_BYTES):
            if isinstance(content, str):
                raise _opened_as_text(self.name)
            unwritten = memoryview(content)
            with _naming_the_remedy():
                while unwritten:
                    unwritten = unwritten[copy.write(unwritten) :]
        return copy


@contextlib.contextmanager
def _from_its_position(stream: Any, name: str) -> Iterator[IO[bytes]]:
    """Lets a caller's file object be read, and leaves it where it was. One that is at its end is read whole."""
    if isinstance(stream, io.TextIOBase):
        raise _opened_as_text(name)
    if getattr(stream, "closed", False):
        raise JaxslotsError(f"{name}: the file is closed")
    if hasattr(stream, "readable") and not stream.readable():
        raise JaxslotsError(f"{name}: the file is not open for reading")
    if not (hasattr(stream, "seekable") and stream.seekable()):
        yield stream
        return
    position = stream.tell()
    stream.seek(position if stream.read(1) else 0)
    yield stream
    stream.seek(position)


def _opened_as_text(name: str) -> JaxslotsError:
    return JaxslotsError(f'{name}: the file is open as text; open it with "rb"')


@contextlib.contextmanager
def _naming_the_remedy() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise buffer.no_room(error) from error
