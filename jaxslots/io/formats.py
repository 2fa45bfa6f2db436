"""Chooses the reader for a sound file by its content."""

from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

import numpy as np

from jaxslots.io import sndfile
from jaxslots.io.decoder import Damaged, Decoder, Unknown


def open_decoder(file: BinaryIO, name: str, block: int) -> Decoder:
    """Opens a seekable file with libsndfile, or else with FFmpeg, or raises Damaged. `name` is for warnings."""
    magic = file.read(4)
    if not magic:
        raise Damaged("the file is empty")
    try:
        # libsndfile takes no notice of timestamps.
        if magic == b"OggS" and (containers := _containers()) and containers.has_gaps(file):
            raise Unknown
        return _with_ffmpegs_help(sndfile.decoder(file, block), file, name, block)
    except Unknown as error:
        cause = f": truncated or damaged ({error})" if error.args else ""
    if (containers := _containers()) is None:
        raise Damaged(f"not readable without PyAV, which reads m4a and video: pip install av{cause}")
    try:
        return containers.decoder(file, name, block)
    except Unknown as error:
        raise Damaged(f"not readable as wav, flac, mp3, ogg, aiff, m4a or video{cause}") from error


def is_decodable(path: Path) -> bool:
    """Whether a regular file holds sound that can be read, whatever its extension."""
    try:
        if not path.is_file():
            return False
        with path.open("rb", buffering=0) as file:
            open_decoder(file, str(path), 1)
    except (OSError, Damaged):
        return False
    return True


def _containers() -> ModuleType | None:
    """It is imported only when needed, since PyAV is slow to load and may be absent."""
    try:
        from jaxslots.io import containers
    except ImportError:
        return None
    return containers


def _with_ffmpegs_help(decoder: Decoder, file: BinaryIO, name: str, block: int) -> Decoder:
    """libsndfile's decoder, with the channel layout, and going on through FFmpeg where libsndfile fails."""
    layout = ()
    if decoder.channels > 2 and (containers := _containers()):
        position = file.tell()  # libsndfile shares it.
        layout = containers.layout(file)
        file.seek(position)

    def blocks() -> Iterator[np.ndarray]:
        count = 0
        try:
            for samples in decoder.blocks:
                count += len(samples)
                yield samples
        except sndfile.DecodingFailed as failure:
            if (containers := _containers()) is None:
                raise
            try:
                second = containers.decoder(file, name, block)
            except Unknown:
                raise failure from None
            if second[:2] != decoder[:2] or (layout and second.layout != layout):
                raise
            for samples in second.blocks:
                if len(samples) > count:
                    yield samples[count:]
                count = max(count - len(samples), 0)

    return decoder._replace(blocks=blocks(), layout=layout)
