"""Paths that may be local or in a bucket, and writes that leave the old content or the new, never half."""

import contextlib
import errno
import importlib.util
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import charset_normalizer
from etils import epath
from etils.epath import backend

from jaxslots.errors import JaxslotsError, raised_in

PathLike = str | os.PathLike[str]

MOST_TEXT_BYTES = 128 << 20
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_UNMARKED_ENCODINGS = ["utf_16_le", "utf_16_be"]  # Any even number of bytes is valid in these.
_NOT_ASCII = re.compile(r"[^\t\n\r -~]")


def is_remote(path: PathLike) -> bool:
    """Whether a path is a URL, such as gs://bucket/file."""
    return "://" in os.fspath(path)


def resolve(path: PathLike) -> epath.Path:
    """An absolute local path, or a `gs://` path as it is."""
    if not is_remote(path):
        return epath.Path(local(path))
    if not os.fspath(path).startswith("gs://"):
        raise JaxslotsError(f"{path}: only local and gs:// paths are supported")
    if importlib.util.find_spec("gcsfs") is None:
        raise JaxslotsError(f"{path}: gs:// paths need gcsfs; pip install gcsfs")
    import fsspec

    # gcsfs would remember each listing for ever, and never see what other hosts write.
    fsspec.config.conf.setdefault("gcs", {}).setdefault("use_listings_cache", False)
    return epath.Path(path)


def _bucket(path: PathLike) -> Any:
    """gcsfs itself. A file that epath opens there takes several requests, and is committed even if cut short."""
    return backend.fsspec_backend.fs(resolve(path))


def is_bucket_failure(error: BaseException) -> bool:
    """Whether an error came from a bucket. Those of gcsfs, and of the clients under it, share no base class."""
    return raised_in(error, "gcsfs")


def expanded(path: PathLike) -> Path:
    """With ~ expanded as by a shell, which leaves ~NAME alone if there is no such user."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def local(path: PathLike) -> Path:
    """An absolute path with ~ expanded. A remote one is an error."""
    if is_remote(path):
        raise JaxslotsError(f"{path}: this has to be a local path")
    return expanded(path).absolute()


def cache_dir() -> Path:
    """Where prepared data and compiled programs are kept."""
    if chosen := os.environ.get("JAXSLOTS_CACHE"):
        return expanded(chosen).absolute()
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxslots"
    except RuntimeError:
        raise JaxslotsError("there is no home folder to keep a cache in; set JAXSLOTS_CACHE") from None


def data_dir(chosen: PathLike) -> epath.Path:
    """The folder of prepared data that `data.dir` means."""
    return resolve(chosen or cache_dir() / "data")


def read_if_exists(path: PathLike) -> bytes | None:
    """A local or remote file's content, or None if there is no such file."""
    try:
        return _bucket(path).cat_file(os.fspath(path)) if is_remote(path) else local(path).read_bytes()
    except FileNotFoundError:
        return None


def read_bytes(path: Path | epath.Path, most_bytes: int, kind: str) -> bytes:
    """A file's content, up to a limit. `kind` is for the message about a larger one, as in "a MIDI file"."""
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1)
    except OSError as error:
        raise JaxslotsError(f"{path}: {error.strerror}") from error
    if len(content) > most_bytes:
        raise JaxslotsError(f"{path}: over the limit of {most_bytes >> 20} MB for {kind}")
    return content


def read_text(path: Path | epath.Path) -> str:
    """Labels or metadata in UTF-8, UTF-16, UTF-32 or a Western code page. Lines end in "\\n"."""
    content = read_bytes(path, MOST_TEXT_BYTES, "a text file")
    encodings = _ENCODINGS + _UNMARKED_ENCODINGS * (b"\0" in content.rstrip(b"\0"))
    readings = charset_normalizer.from_bytes(content, cp_isolation=encodings, threshold=math.inf)
    # Its own choice goes by the look of prose. Labels are mostly ASCII, and a wrong reading has more of the rest.
    text = min(map(str, readings), key=lambda text: len(_NOT_ASCII.findall(text[:4096])), default="")
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a\0"))


def scratch_beside(path: Path) -> Path:
    return path.with_name(f".jaxslots-{uuid.uuid4().hex[:12]}.tmp")


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `target` if the block succeeds."""
    scratch = scratch_beside(target)
    try:
        yield scratch
        sync(scratch)
        scratch.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    """Writes a local or remote file atomically, and makes its folder if need be."""
    if is_remote(path):  # An object appears in a bucket only once it is whole.
        _bucket(path).pipe_file(os.fspath(path), content)
        return
    local(path).parent.mkdir(parents=True, exist_ok=True)
    with replacing(local(path)) as scratch:
        scratch.write_bytes(content)


def sync(path: Path) -> None:
    """Waits until a file's content is on the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def move(source: Path, target: PathLike) -> None:
    """Gives a finished file its name, atomically, on any disk or in a bucket."""
    if is_remote(target):
        _bucket(target).put_file(os.fspath(source), os.fspath(target))
        source.unlink()
        return
    sync(source)
    try:
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with replacing(Path(target)) as scratch:
            shutil.move(source, scratch)


def write_json(path: PathLike, content: Any) -> None:
    """As `write_bytes`, for indented JSON."""
    write_bytes(path, json_bytes(content))


def json_bytes(content: Any) -> bytes:
    """What `write_json` writes."""
    return (json.dumps(content, indent=2) + "\n").encode()


def walk(folder: Path, on_error: Callable[[OSError], None] | None = None) -> Iterator[Path]:
    """The files at any depth and through links, in a fixed order, less hidden ones.

    `on_error` is told of each folder that cannot be listed.
    """
    seen = set()
    for parent, children, names in os.walk(folder, onerror=on_error, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            children.clear()
            continue
        seen.add(real)
        children[:] = sorted(name for name in children if not name.startswith("."))
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))


def is_scratch(name: str) -> bool:
    """Whether a file is what a killed write left behind."""
    return name.startswith(".jaxslots-") and name.endswith(".tmp")
