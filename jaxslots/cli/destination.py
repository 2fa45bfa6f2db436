"""What `--output` names: a folder, or for one recording, a file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.io import files, saving

_OTHER_FILES = (
    ".mid .midi .kar .csv .tsv .txt .json .jams .lab .rttm .srt .textgrid .png .jpg .svg .html .npy .npz .zip"
)


class Destination(NamedTuple):
    """The results folder. If `--output` names a file, also its `stem` and `ending`."""

    folder: Path
    stem: str | None = None
    ending: str | None = None


def parse(output: str, file_endings: Sequence[str] = ()) -> Destination:
    """`file_endings` are the types of file that the command writes alone. The name of any other type is refused."""
    path = files.local(output)
    suffix = "" if output.endswith(("/", os.sep)) or path.is_dir() else path.suffix.lower()
    if suffix in file_endings:
        return Destination(path.parent, path.stem, path.suffix)
    if path.exists() and not path.is_dir():
        raise JaxslotsError(f"{path} is a file; --output takes a folder")
    saving.refuse_notation(suffix)
    if suffix in (*_OTHER_FILES.split(), *audio_io.SUFFIXES):
        kinds = f", or a file that ends in {' or '.join(file_endings)}" if file_endings else ""
        raise JaxslotsError(f"--output takes a folder{kinds}; for a folder of this name, write {output}/")
    return Destination(path)


def check_writable(folder: Path) -> None:
    """Raises before any work is spent on a result that could not be kept."""
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir():
        raise JaxslotsError(f"cannot write to {folder}: {nearest} is a file")
    if not os.access(nearest, os.W_OK):
        raise JaxslotsError(f"cannot write to {folder}: {nearest} is read-only")
