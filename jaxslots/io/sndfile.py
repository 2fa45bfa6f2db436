"""Reads wav, flac, mp3, ogg, aiff and the other formats of libsndfile."""

import io
import os
import sys
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import soundfile

from jaxslots.io import headers
from jaxslots.io.decoder import Damaged, Decoder, Unknown, in_seconds, truncated

_UNKNOWN_FRAMES = 2**62
_NOT_RECOGNISED = 1  # libsndfile's error code.
_MP3_SLACK_BYTES, _MP3_SLACK_FRAMES = 128, 2 * 1152
# On Windows a descriptor belongs to one C runtime, and libsndfile may be linked to another.
_TAKES_DESCRIPTORS = sys.platform != "win32"


class DecodingFailed(Damaged):
    """libsndfile stopped at damage that FFmpeg may get past."""


class _Forward(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Or soundfile would seek after each read, which costs an MP3 decoder the bits that it has in reserve."""
        return False


def handle(file: BinaryIO) -> Any:
    """An open, unbuffered file as soundfile can take it. It has no name, so no extension can sway the format."""
    if isinstance(file, io.BytesIO):
        return headers.Patched(file, {})
    if _TAKES_DESCRIPTORS:
        return os.dup(file.fileno())
    return open(file.fileno(), file.mode, buffering=0, closefd=False)


def decoder(file: BinaryIO, block: int) -> Decoder:
    """Opens an unbuffered, seekable file, to be read `block` samples at a time. Its content decides the format."""
    if _would_stop_early(file):
        raise Unknown
    data, is_cut = headers.data_chunk(file), headers.is_cut(file)
    file.seek(0)
    try:
        sound = _Forward(headers.Patched(file, data.patches) if data and data.patches else handle(file))
    except soundfile.LibsndfileError as error:
        raise (Unknown() if error.code == _NOT_RECOGNISED else Unknown(_cause(error))) from error
    rate, declared = sound.samplerate, sound.frames if sound.frames < _UNKNOWN_FRAMES else 0

    def blocks() -> Iterator[np.ndarray]:
        count = 0
        with sound:
            try:
                while len(samples := sound.read(block, "float32", always_2d=True)):
                    count += len(samples)
                    yield samples
            except soundfile.LibsndfileError as error:
                raise DecodingFailed(f"truncated or damaged ({_cause(error)})") from error
            slack = {"FLAC": 0, "MP3": _MP3_SLACK_FRAMES}.get(sound.format, declared)
        if count < declared - slack:
            raise Damaged(f"truncated or damaged: {in_seconds((declared - count) / rate)} are missing")
        if is_cut:
            raise truncated(None)
        if data is not None:
            _check_size(data, count / rate)

    return Decoder(rate, sound.channels, declared / rate, blocks())


def _cause(error: soundfile.LibsndfileError) -> str:
    return error.error_string.removeprefix("Error : ").rstrip(".")


def _would_stop_early(file: BinaryIO) -> bool:
    """libsndfile reads only the first stream of an Ogg file, and an MP3 only to a declared or guessed length."""
    if (sizes := headers.mp3_sizes(file)) is None:
        return headers.is_ogg_chained(file)
    declared, held = sizes
    return declared is None or abs(held - declared) > 0.01 * declared + _MP3_SLACK_BYTES


def _check_size(data: headers.DataChunk, seconds: float) -> None:
    """Raises if the header disagrees with the `seconds` that were read."""
    if data.declared is None or data.declared == data.held:
        return
    declared = seconds * data.declared / max(data.held, 1)
    if data.declared > data.held:
        raise truncated(declared - seconds) if seconds else Damaged("truncated: it ends before its samples")
    raise Damaged(f"its header is unfinished, and leaves out the last {in_seconds(seconds - declared)}")
