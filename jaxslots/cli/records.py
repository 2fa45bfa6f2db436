"""The stored record of which files the commands wrote, and from which recording.

A results folder has a record for each result name, in `.jaxslots/NAME.record`. It is JSON: `version`, and `files`, a
list of `Entry`. A record names the results by relative paths and the recordings by content, so both may be moved.
"""

import hashlib
import json
import os
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxslots.errors import JaxslotsError
from jaxslots.io import files

VERSION = 1
FOLDER = ".jaxslots"

_SUFFIX = ".record"
_LONGEST_KEY_BYTES = 245


class Entry(NamedTuple):
    """One file that was written."""

    file: str  # From the results folder, with forward slashes.
    fingerprint: str
    recording: str  # `Input.identity`.
    path: str  # Where the recording was. It is empty for a pipe.
    stamp: str  # `Input.stamp`.
    lacks: str = ""  # An ending that was asked for, and that this result rightly has no file of.
    pending: bool = False  # The file was about to get this content. After a kill it may have, or not.


def key(name: str) -> str:
    """The same for two names that some file system takes for one."""
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).casefold())


def keys(results: Path) -> list[str]:
    """Of the names that have a record."""
    return [key(path.name.removesuffix(_SUFFIX)) for path in (results / FOLDER).glob(f"*{_SUFFIX}")]


def read(results: Path, name: str) -> list[Entry]:
    """A name's entries. A missing or damaged record has none."""
    path = _path(results, name)
    try:
        content = json.loads(path.read_bytes())
        if content["version"] > VERSION:
            raise JaxslotsError(f"{path} was written by a newer jaxslots; upgrade, or choose another folder")
        entries = [Entry(**entry) for entry in content["files"]]
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, KeyError):
        return []
    return [entry for entry in entries if all(isinstance(its, str) for its in entry[:-1])]


def write(results: Path, name: str, entries: Iterable[Entry]) -> None:
    """Replaces a name's record, atomically."""
    # An empty `lacks` is left out, since the release before it reads no entry that has one.
    rows = [{key: its for key, its in entry._asdict().items() if its or key != "lacks"} for entry in entries]
    files.write_json(_path(results, name), {"version": VERSION, "files": rows})


def listed(results: Path) -> set[Path]:
    """The files that any record names."""
    return {results / entry.file for name in keys(results) for entry in read(results, name)}


def _path(results: Path, name: str) -> Path:
    encoded = os.fsencode(key(name))
    stem = key(name) if len(encoded) <= _LONGEST_KEY_BYTES else hashlib.sha256(encoded).hexdigest()
    return results / FOLDER / f"{stem}{_SUFFIX}"
