"""The recordings that a command's arguments name."""

import functools
import hashlib
import os
import stat
import sys
from collections.abc import Sequence
from pathlib import Path

from jaxslots.cli import records
from jaxslots.cli.report import tell
from jaxslots.data.sources import quick_digest
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.io.source import Source

STDIN = "-"

_LONGEST_NAME_BYTES = 230  # File systems allow 255, and a result adds a number and an extension.
_ALSO_SOURCE_CODE = (".ts", ".dts")
_NAMED_IN_A_COUNT = 3
_READ_BYTES = 1 << 20


class Input:
    """One recording, or `duration` seconds of it from `start`. A `path` of None is standard input."""

    def __init__(self, path: Path | None, start: float = 0.0, duration: float | None = None) -> None:
        self.path = path or Path("stdin")
        self.source = Source(path.absolute() if path else sys.stdin.buffer, start, duration, str(self.path))
        self._excerpt = f"@{start!r}+{duration!r}" if start or duration else ""
        self._identity = ""
        try:
            status = path.stat() if path else None
        except OSError:  # It is reported when it is read.
            status = None
        self.is_pipe = path is None or (status is not None and stat.S_ISFIFO(status.st_mode))
        self.is_folder = status is not None and stat.S_ISDIR(status.st_mode)
        self.place = "" if self.is_pipe else os.path.realpath(self.path)
        self.file_id = file_id(self.path) if path else None
        self.stem = self.path.stem if self.path.stem.strip(". ") else "audio"  # Of its result's name.
        while len(os.fsencode(self.stem)) > _LONGEST_NAME_BYTES:
            self.stem = self.stem[:-1]

    def identity(self) -> str:
        """A digest of the whole file, followed by the excerpt if there is one."""
        if not self._identity:
            digest = hashlib.sha256()
            with self.source.open() as file:
                size = file.seek(0, os.SEEK_END)  # A device may have no end to read to.
                file.seek(0)
                for _ in range(0, size, _READ_BYTES):
                    digest.update(file.read(_READ_BYTES))
            self._identity = digest.hexdigest() + self._excerpt
        return self._identity

    def stamp(self) -> str:
        """Quick to compute, and the same while the file is not touched. It is empty for a pipe."""
        if self.is_pipe:
            return ""
        status = self.path.stat()
        return f"{status.st_mtime_ns}-{status.st_ctime_ns}-{quick_digest(self.path)[:16]}{self._excerpt}"


def file_id(path: Path) -> tuple[int, int] | str | None:
    """The same for every name of one file. None if there is none."""
    try:
        status = path.stat()
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(path))


def find(
    arguments: Sequence[str], results: Path, start: float = 0.0, duration: float | None = None
) -> list[Input]:
    """Each file, and each one that holds sound at any depth in each folder, less the stems in `results`.

    A folder that has none stays in the list, to be reported in its turn.
    """
    if "" in arguments:  # As from an unset variable. To `Path` it is the current folder.
        raise JaxslotsError("the name of a recording is empty")
    if arguments.count(STDIN) > 1:
        raise JaxslotsError(f"give {STDIN}, which is standard input, only once")
    if STDIN in arguments and (sys.stdin is None or sys.stdin.isatty()):
        raise JaxslotsError(f"{STDIN} is standard input, and nothing is piped to it")
    paths: list[Path | None] = []
    for argument in arguments:
        if argument == STDIN:
            paths.append(None)
        elif os.path.isdir(argument):  # noqa: PTH112
            paths += _in_folder(Path(argument), results.resolve()) or [Path(argument)]
        else:
            paths.append(Path(argument))
    found = [Input(path, start, duration) for path in paths]
    # A file that is named twice counts once.
    return list({(its.stem, its.place or id(its)): its for its in found}.values())


def _in_folder(folder: Path, results: Path) -> list[Path]:
    found, earlier, others, written = [], [], [], functools.cache(lambda: records.listed(results))
    for path in files.walk(folder, lambda error: tell(f"passed over {error.filename}: {error.strerror}")):
        suffix, parent = path.suffix.lower(), path.parent.resolve()
        # Stems do not count as results if their own folder was asked for.
        is_among_results = parent == results or (parent.parent == results and path.parent != folder)
        if is_among_results and parent / path.name in written():
            earlier.append(path)
        elif suffix in audio_io.SUFFIXES and suffix not in _ALSO_SOURCE_CODE:
            found.append(path)  # If it cannot be decoded, that is an error.
        elif not suffix.endswith("~") and audio_io.is_decodable(path):
            found.append(path)
        else:
            others.append(path)
    _tell_count(folder, others, "that are not recordings")
    _tell_count(folder, earlier, "that earlier runs wrote")
    return found


def _tell_count(folder: Path, paths: Sequence[Path], kind: str) -> None:
    if paths:
        names = [str(path.relative_to(folder)) for path in paths[:_NAMED_IN_A_COUNT]]
        rest = ", ..." if len(paths) > len(names) else ""
        tell(f"{folder}: passed over {len(paths)} file(s) {kind}: {', '.join(names)}{rest}")
