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

from jaxslots.errors import JaxslotsError, warn
from jaxslots.io import files

_NOTATION = (
    ".musicxml .mxl .xml .mscz .mscx .sib .mus .musx .dorico .mei .ly .abc .krn .gp .gp4 .gp5 .gpx .pdf"
)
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


def refuse_notation(suffix: str) -> None:
    """Raises for the extension of a score, which would hold something else."""
    if suffix.lower() in _NOTATION.split():
        raise JaxslotsError(
            f"jaxslots writes no {suffix} files; `jaxslots transcribe --quantize 16`, or in Python `quantize=16`, "
            "writes quantised MIDI, which a score editor imports"
        )


def save_bytes(path: files.PathLike, content: bytes, overwrite: bool) -> None:
    """Writes a file. Other content at a local path is backed up, unless `overwrite` is set."""
    refuse_notation(Path(path).suffix)
    if files.is_remote(path):
        files.write_bytes(path, content)
        return
    (target := files.local(path)).parent.mkdir(parents=True, exist_ok=True)
    with saved_folder(target.parent, overwrite) as staging:
        files.write_bytes(staging / target.name, content)


@contextlib.contextmanager
def saved_folder(folder: Path, overwrite: bool, obsolete: re.Pattern[str] | None = None) -> Iterator[Path]:
    """As `save_bytes`, for the files that are put in the folder that it gives.

    Files whose names match `obsolete`, and that are not written anew, are likewise backed up, and are removed.
    """
    (staging := files.scratch_beside(folder / "any" if folder.exists() else folder)).mkdir(parents=True)
    try:
        yield staging
        if not folder.exists():
            staging.rename(folder)  # A new folder appears with all of its files.
            return
        stale = [path.name for path in folder.iterdir() if obsolete and obsolete.fullmatch(path.name)]
        for name in sorted({*stale, *(path.name for path in staging.iterdir())}):
            _replace(folder / name, staging / name, overwrite)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _replace(path: Path, new: Path, overwrite: bool) -> None:
    """If `new` does not exist, a file at `path` only goes. What a link points to stays."""
    if new.exists() and fingerprint(path) == fingerprint(new):
        return
    if path.is_file() and not overwrite and not path.is_symlink() and path.stat().st_size:
        names = (path.with_name(f"{path.name}.~{number}~") for number in itertools.count(1))
        kept = path.rename(next(itertools.filterfalse(os.path.lexists, names)))
        warn(f"{path} held something else, which is kept as {kept.name}; overwrite=True keeps nothing")
    if new.exists():
        new.replace(path)
    elif path.is_file():
        path.unlink()
