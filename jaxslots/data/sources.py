"""Finds the files that a data set is built from, and says when they have changed."""

import hashlib
import os
from collections.abc import Collection, Sequence
from pathlib import Path

from jaxslots import files
from jaxslots.errors import JaxslotsError

MIDI_SUFFIXES = (".mid", ".midi", ".kar", ".rmi")
AUDIO_SUFFIXES = (".wav", ".flac", ".mp3", ".ogg", ".opus", ".aif", ".aiff")


def folders(path: str, extra_paths: Sequence[str], holding: str) -> list[Path]:
    if not path:
        raise JaxslotsError(f"set --config.data.path to a folder of {holding}")
    found = [files.local(folder) for folder in (path, *extra_paths)]
    for folder in found:
        if not folder.is_dir():
            raise JaxslotsError(f"data.path: {folder} is not a folder")
    return found


def find(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """At any depth and through links, in a fixed order, leaving out what is hidden."""
    found, seen = [], set()
    for parent, children, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            children.clear()
            continue
        seen.add(real)
        children[:] = sorted(name for name in children if not name.startswith("."))
        paths = (Path(parent, name) for name in sorted(names) if not name.startswith("."))
        found += [path for path in paths if path.suffix.lower() in suffixes]
    return found


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def quick_digest(path: Path, piece: int = 1 << 16) -> str:
    """Of a file's size, start, middle and end: all of a small file, and cheap for hundreds of gigabytes of audio."""
    try:
        size = path.stat().st_size
        summary = hashlib.sha256(str(size).encode())
        with path.open("rb") as file:
            for start in (0, max(piece, size // 2 - piece // 2), max(2 * piece, size - piece)):
                file.seek(start if size > 3 * piece else file.tell())
                summary.update(file.read(piece))
    except OSError:  # Whoever reads it will say why.
        return ""
    return summary.hexdigest()
