"""How a result's `save` writes to the path that it is given without losing what was there.

The new content always gets that path, since the caller will look for it there. Other content is first kept as a
backup, `song.mid.~1~`, as by `cp --backup=numbered`. A file that is already the same is left alone.
"""

import contextlib
import hashlib
import itertools
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from jaxslots.errors import warn
from jaxslots.io import files

_HEAD_BYTES = 512
# libsndfile puts the time of writing in the PEAK chunk of a wav file of floats.
_WAV_TIME = re.compile(rb"\A((?:RIFF|RF64).*?PEAK....\x01\0\0\0)....", re.DOTALL)


def fingerprint(path: Path) -> str:
    """A digest of a file's content, less a wav file's time. It is empty for a link, and for what cannot be read."""
    with contextlib.suppress(OSError):
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                digest = hashlib.sha256(_WAV_TIME.sub(rb"\g<1>time", file.read(_HEAD_BYTES)))
                return hashlib.file_digest(file, lambda: digest).hexdigest()
    return ""


def save_bytes(path: files.PathLike, content: bytes, overwrite: bool) -> None:
    """Writes a file. Other content at a local path is backed up, unless `overwrite` is set."""
    if not files.is_remote(path):
        if fingerprint(files.local(path)) == hashlib.sha256(content).hexdigest():
            return
        if not overwrite:
            _back_up(files.local(path))
    files.write_bytes(path, content)


@contextlib.contextmanager
def saved_folder(folder: Path, overwrite: bool, obsolete: re.Pattern[str] | None = None) -> Iterator[Path]:
    """As `save_bytes`, for the files that are put in the folder that it gives.

    Files whose names match `obsolete`, and that are not written anew, are likewise backed up, and are removed.
    """
    with files.staged_folder(folder) as staging:
        yield staging
        new = {path.name for path in staging.iterdir()}
        old = sorted(path for path in folder.glob("*") if path.is_file())
        stale = [path for path in old if obsolete and obsolete.fullmatch(path.name) and path.name not in new]
        for path in old:
            if path.name in new and fingerprint(path) == fingerprint(staging / path.name):
                (staging / path.name).unlink()
            elif (path.name in new or path in stale) and not overwrite:
                _back_up(path)
    for path in stale:
        path.unlink()


def _back_up(path: Path) -> None:
    # A link is replaced, and what it points to stays.
    if path.is_symlink() or not path.is_file() or not path.stat().st_size:
        return
    for number in itertools.count(1):
        backup = path.with_name(f"{path.name}.~{number}~")
        with contextlib.suppress(FileExistsError):
            _duplicate(path, backup)
            warn(f"{path} held something else, which is kept as {backup.name}; overwrite=True keeps nothing")
            return


def _duplicate(path: Path, new: Path) -> None:
    """Raises FileExistsError if `new` is taken."""
    try:
        os.link(path, new)
    except OSError:  # Not every file system has hard links.
        with path.open("rb") as source, new.open("xb") as target:
            shutil.copyfileobj(source, target)
        files.sync(new)
