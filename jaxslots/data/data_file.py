"""The file that `jaxslots data -o` writes: a zip archive of JSON, plain arrays and compressed sound.

It may be a stranger's. So what it unpacks to is counted, before it is allocated, against a limit that its size sets.
"""

import contextlib
import io
import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from jaxtyping import Float

from jaxslots.errors import JaxslotsError, parsing
from jaxslots.io import files

FORMAT_VERSION = 1

INDEX = "jaxslots-data.json"  # The first member, whose name thus marks even a file that is cut short.
_NAME_AT = 30
_METHODS = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED  # Python does not bound what the others expand to.
_FREE_BYTES, _MOST_GROWTH, _MOST_AT_ONCE = 256 << 20, 200, 1 << 30
# Vorbis takes any sample rate, and gives back as many samples as it got, with no delay. This is its quality 4.
_VORBIS = {"format": "OGG", "subtype": "VORBIS", "compression_level": 0.6}
_FLAC = {"format": "FLAC", "subtype": "PCM_16"}
_WRITE_SAMPLES = 1 << 15  # libsndfile's Vorbis writer keeps a write on the stack, which a long one overflows.
_DAMAGE = zipfile.BadZipFile, zlib.error, soundfile.SoundFileError, EOFError, NotImplementedError

Sound = Float[np.ndarray, "samples channels"]  # Full scale is 1.


def is_data_file(path: files.PathLike) -> bool:
    """Whether a path is a local file that starts as these do."""
    with contextlib.suppress(OSError, ValueError):
        if not files.is_remote(path) and files.local(path).is_file():
            with files.local(path).open("rb") as file:
                return file.read(_NAME_AT + len(INDEX))[_NAME_AT:] == INDEX.encode()
    return False


def to_pcm(sound: Sound) -> np.ndarray:
    """As 16-bit samples. A lossy codec overshoots."""
    return np.rint(sound * 2**15).clip(-(2**15), 2**15 - 1).astype(np.int16)


def encode(pieces: Iterable[Sound], rate: int, channels: int, lossless: bool) -> bytes:
    """Sounds end to end, as a FLAC or an Ogg Vorbis file."""
    content = io.BytesIO()
    with soundfile.SoundFile(content, "w", rate, channels, **(_FLAC if lossless else _VORBIS)) as file:
        for piece in pieces:
            for start in range(0, len(piece), _WRITE_SAMPLES):
                stretch = piece[start : start + _WRITE_SAMPLES]
                file.write(to_pcm(stretch) if lossless else stretch)
    return content.getvalue()


def write(archive: zipfile.ZipFile, name: str, content: bytes) -> None:
    """Adds a member, with no time in it."""
    archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


class Reader:
    """The members of an open file."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self.path, self.archive = path, archive
        self._left = _FREE_BYTES + _MOST_GROWTH * path.stat().st_size
        for member in archive.infolist():
            if member.compress_type not in _METHODS or member.flag_bits & 1 or member.header_offset < 0:
                raise ValueError(f"{member.filename!r} is misplaced, encrypted or oddly compressed")
        self.index = self.json(INDEX)
        if self.index["format_version"] > FORMAT_VERSION:
            raise JaxslotsError(f"{path}: a newer jaxslots wrote it; upgrade this one")

    def count(self, size: int, most: int = _MOST_AT_ONCE) -> None:
        """Call it before making so many bytes."""
        self._left -= size
        if not 0 <= size <= most or self._left < 0:
            raise JaxslotsError(
                f"{self.path}: it would unpack to far more than a data file of its size can hold"
            )

    def read(self, name: str, most: int = _MOST_AT_ONCE) -> bytes:
        member = self.archive.getinfo(name)
        self.count(member.file_size, most)
        with self.archive.open(member) as file:
            return file.read(member.file_size + 1)  # Reaching the end checks the CRC.

    def json(self, name: str) -> Any:
        return json.loads(self.read(name, files.MOST_TEXT_BYTES))

    @contextlib.contextmanager
    def opened_sound(self, name: str) -> Iterator[soundfile.SoundFile]:
        """Its samples are counted, at 16 bits."""
        if not (content := self.read(name)).startswith((b"OggS", b"fLaC")):
            raise ValueError(f"{name} is neither Ogg nor FLAC")
        with soundfile.SoundFile(io.BytesIO(content)) as file:
            self.count(2 * file.frames * file.channels)
            yield file

    def sound(self, name: str) -> tuple[Sound, int]:
        """The samples and the rate of what `encode` made."""
        with self.opened_sound(name) as file:
            return file.read(file.frames, "float32", always_2d=True), file.samplerate


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Reader]:
    """Within it, the errors that wrong content causes become one that names the file."""
    if not is_data_file(path):
        fault = "it is not a file that `jaxslots data -o` wrote" if path.exists() else "there is no such file"
        raise JaxslotsError(f"{path}: {fault}; say where the data is with --config.data.path")
    with (
        parsing(f"{path}: it is damaged or cut short", "copy or make it again", _DAMAGE),
        zipfile.ZipFile(path) as archive,
    ):
        yield Reader(path, archive)
