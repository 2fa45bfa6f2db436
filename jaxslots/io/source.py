"""Where a recording's bytes come from: a file, a pipe, a file object or memory."""

import contextlib
import io
import os
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

from jaxslots.errors import JaxslotsError
from jaxslots.io import buffer, files

Encoded: TypeAlias = files.PathLike | bytes | bytearray | memoryview | IO[bytes]


def is_encoded(given: object) -> bool:
    """Whether `Source` can take it."""
    return isinstance(given, str | os.PathLike | bytes | bytearray | memoryview) or hasattr(given, "read")


class Source:
    """A sound file that can be read any number of times, or `duration` seconds of it from `start`.

    A pipe or a file object is copied to a temporary file when it is first opened. `name` is for messages.
    `track` counts the sound tracks from 0, and by default is the one that a player would choose.
    """

    def __init__(
        self,
        given: Encoded,
        start: float = 0.0,
        duration: float | None = None,
        name: str | None = None,
        track: int | None = None,
    ) -> None:
        self.start, self.duration, self.track = start, duration, track
        self._given: Any = files.expanded(given) if isinstance(given, str | os.PathLike) else given
        self._copy: buffer.Spool | None = None
        own_name = str(self._given) if isinstance(self._given, Path) else getattr(given, "name", None)
        self.name: str = name or (own_name if isinstance(own_name, str) else "the audio")

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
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
            self._copy = self._copied(self._given)
        self._copy.seek(0)
        yield self._copy

    def _copied(self, stream: IO[bytes]) -> buffer.Spool:
        """A file object is read from its position, or whole if that is its end, and is left where it was."""
        copy = buffer.Spool()
        try:
            position = stream.tell() if hasattr(stream, "seekable") and stream.seekable() else None
            if position is not None:
                stream.seek(position if stream.read(1) else 0)
            shutil.copyfileobj(stream, copy)
        except (TypeError, ValueError) as error:
            raise JaxslotsError(
                f'{self.name}: the file is closed, open as text or not open for reading; open it with "rb"'
            ) from error
        if position is not None:
            stream.seek(position)
        return copy
