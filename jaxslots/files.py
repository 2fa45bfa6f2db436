"""Paths that may be local or in a bucket, and writes that leave the old content or the new, never half."""

import codecs
import contextlib
import importlib.util
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from etils import epath

from jaxslots.errors import JaxslotsError

PathLike = str | os.PathLike[str]


def is_remote(path: PathLike) -> bool:
    return "://" in os.fspath(path)


def resolve(path: PathLike) -> epath.Path:
    """An absolute local path, or a `gs://` path as it is."""
    if not is_remote(path):
        return epath.Path(local(path))
    if not os.fspath(path).startswith("gs://"):
        raise JaxslotsError(f"{path}: only local and gs:// paths are supported")
    if importlib.util.find_spec("gcsfs") is None:
        raise JaxslotsError(f"{path}: gs:// paths need gcsfs; pip install gcsfs")
    return epath.Path(path)


def local(path: PathLike) -> Path:
    if is_remote(path):
        raise JaxslotsError(f"{path}: this has to be a local path")
    return Path(path).expanduser().absolute()


def cache_dir() -> Path:
    """Where prepared data and compiled programs are kept."""
    if chosen := os.environ.get("JAXSLOTS_CACHE"):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxslots"


def read_text(path: Path) -> str:
    """A table of labels or metadata, in UTF-8 or UTF-16, with or without a byte order mark."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise JaxslotsError(f"{path}: {error.strerror}") from error
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", "replace")


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".jaxslots-{uuid.uuid4().hex[:12]}.tmp")


def write_bytes(path: PathLike, content: bytes) -> None:
    if is_remote(path):  # An object appears in a bucket only once it is whole.
        resolve(path).write_bytes(content)
        return
    target = local(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = _scratch_beside(target)
    try:
        with scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_json(path: PathLike, content: Any) -> None:
    write_bytes(path, (json.dumps(content, indent=2) + "\n").encode())


def is_signed(path: Path, signature: str) -> bool:
    """Whether a file starts as those that we write do, so that it may be replaced."""
    try:
        with path.open("rb") as file:
            return signature.encode() in file.read(256)
    except OSError:
        return False


def is_scratch(name: str) -> bool:
    """Whether a file is what a killed write left behind."""
    return name.startswith(".jaxslots-") and name.endswith(".tmp")


@contextlib.contextmanager
def staged_folder(path: Path) -> Iterator[Path]:
    """A folder to fill. Its files move into `path` only if the block succeeds; others there are kept."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = _scratch_beside(path / "any" if path.exists() else path)
    scratch.mkdir()
    try:
        yield scratch
        if path.exists():
            for file in scratch.iterdir():
                file.replace(path / file.name)
        else:
            scratch.rename(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
