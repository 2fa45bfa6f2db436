"""Reads wav, flac, mp3, ogg, aiff and their kin through libsndfile, which by itself overlooks a missing end."""

import os
import re
import sys
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import soundfile

from jaxslots.audio.decoder import Damaged, Decoder, Unknown, truncated

_UNKNOWN_FRAMES = 2**62
# As libsndfile's log gives the size of the samples in wav, aiff and au, and that of the file in w64 and rf64.
_WRONG_SIZE = re.compile(
    r"^ *(?:data|SSND|Data Size|riff|Riff size) *: (\d+) \(should be (\d+)\)", re.MULTILINE
)
# Programs that write to a pipe put about 2 or 4 GB for the size that they cannot know.
_PLACEHOLDERS = (range(0x7E000000, 0x80001000), range(0xFFFF0000, 2**32 + 2**12), range(2**62, 2**64))
_SLACK_BYTES = 128  # Some count their header among the samples.
_LONGEST_OGG_PAGE = 65_307
# On Windows a descriptor belongs to one C runtime, and libsndfile may be linked to another.
_TAKES_DESCRIPTORS = sys.platform != "win32"


class _Forward(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Or soundfile would seek after each read, which costs an MP3 decoder the bits that it has in reserve."""
        return False


def handle(file: BinaryIO) -> int | BinaryIO:
    """An open, unbuffered file as soundfile can take it. It has no name, so no extension can sway the format."""
    if _TAKES_DESCRIPTORS:
        return os.dup(file.fileno())
    return open(file.fileno(), file.mode, buffering=0, closefd=False)  # type: ignore[return-value]


def decoder(file: BinaryIO, block: int) -> Decoder:
    """`file` is unbuffered. Its content decides the format."""
    if file.seekable():
        _check_mp3(file)
        _check_ogg(file)
        file.seek(0)
    try:
        sound = _Forward(handle(file))
    except soundfile.LibsndfileError as error:
        if error.code == 1 or not file.seekable():  # 1 is "Format not recognised".
            raise Unknown from error
        raise Unknown(error.error_string.removeprefix("Error : ").rstrip(".")) from error
    declared = sound.frames if file.seekable() and sound.frames < _UNKNOWN_FRAMES else 0
    for claimed, held in (map(int, sizes) for sizes in _WRONG_SIZE.findall(sound.extra_info)):
        if declared and claimed > held + _SLACK_BYTES and not any(claimed in its for its in _PLACEHOLDERS):
            sound.close()
            raise truncated(held, claimed, "bytes")

    def blocks() -> Iterator[np.ndarray]:
        count, rate = 0, sound.samplerate
        with sound:
            try:
                while len(samples := sound.read(block, "float32", always_2d=True)):
                    count += len(samples)
                    yield samples
            except soundfile.LibsndfileError as error:
                cause = error.error_string.removeprefix("Error : ").rstrip(".")
                raise Damaged(f"truncated or damaged ({cause})") from error
            if sound.format == "FLAC" and count < declared:
                raise truncated(count / rate, declared / rate, "seconds")

    return Decoder(sound.samplerate, sound.channels, declared / sound.samplerate, blocks())


def _check_mp3(file: BinaryIO) -> None:
    """libsndfile stops at the length that an MP3 declares, or else at a guess from its first frame."""
    file.seek(0)
    start = 0
    while (head := file.read(64)).startswith(b"ID3"):
        start += 10 + sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1]))
        file.seek(start)
    if len(head) < 2 or head[0] != 0xFF or head[1] < 0xE0:
        return
    if not (header := re.search(rb"(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f]....(....)", head, re.DOTALL)):
        raise Unknown
    held, declared = file.seek(0, os.SEEK_END) - start, int.from_bytes(header[1])
    if held + start + _SLACK_BYTES < 0.99 * declared:  # Some count the tags too.
        raise truncated(held, declared, "bytes")
    if held > 1.01 * declared + _SLACK_BYTES:  # Several files, end to end.
        raise Unknown


def _check_ogg(file: BinaryIO) -> None:
    """Its length is that of its last whole page, and libsndfile reads only its first stream."""
    file.seek(0)
    if not (first := file.read(18)).startswith(b"OggS"):
        return
    file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_OGG_PAGE, 0))
    tail = file.read()
    if (start := tail.rfind(b"OggS\0")) < 0:
        return
    page = tail[start:]
    if len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]]):
        raise Damaged("truncated: it ends in the middle of a page")
    if page[14:18] != first[14:18]:
        raise Unknown
