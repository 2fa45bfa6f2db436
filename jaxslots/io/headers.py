"""What a file's header says of its size, to tell a whole file from a truncated or an unfinished one.

libsndfile overlooks a missing end, and reads nothing past the size in a header that was never completed.
"""

import io
import os
import re
from typing import Any, BinaryIO, Literal, NamedTuple

_Order = Literal["little", "big"]

# Programs that write to a pipe put about 2 or 4 GB for the size that they cannot know.
_PLACEHOLDERS = (range(0x7E000000, 0x80001000), range(0xFFFF0000 - 8, 2**32 + 2**12), range(2**62, 2**64))
_SLACK_BYTES = 128  # Some count their header among the samples.
_LONGEST_JUNK_BYTES = 1 << 14  # Some leave bytes after the samples that are no chunk.
_BLOCK_BYTES = 1 << 16
_MOST_CHUNKS = 1000
_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_LONGEST_OGG_PAGE = 65_307
_TRANSPORT_PACKETS = ((188, 0), (192, 4))  # Their bytes, and the place of the "G" that marks each.
_ASF_HEADER = bytes.fromhex("3026b2758e66cf11")
_ASF_FILE_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")


class _Chunks(NamedTuple):
    """How a format lays out its chunks: a name, a size, and the content."""

    first: int
    order: _Order
    size_bytes: int = 4
    alignment: int = 2
    name_bytes: int = 4
    counted: int = 0  # Bytes of a chunk's name and size that the size includes.


_FORMATS = {
    b"RIFF": _Chunks(12, "little"),
    b"RIFX": _Chunks(12, "big"),
    b"RF64": _Chunks(12, "little"),
    b"FORM": _Chunks(12, "big"),
    b"riff": _Chunks(40, "little", size_bytes=8, alignment=8, name_bytes=16, counted=24),
    b"caff": _Chunks(8, "big", size_bytes=8, alignment=1),
}


class DataChunk(NamedTuple):
    """The size of the samples in a wav, rf64, w64, aiff, caf or au file, in bytes."""

    declared: int | None  # None for a placeholder.
    held: int
    patches: dict[int, bytes]  # By position: what makes the header declare `held`. Empty if it is right.


def data_chunk(file: BinaryIO) -> DataChunk | None:
    """None for a file of another format, or one that ends before its samples start."""
    magic, end = _read(file, 0, 4), file.seek(0, os.SEEK_END)
    if magic == b".snd":
        start, declared = _number(file, 4, 4, "big"), _number(file, 8, 4, "big")
        return _compare(file, _Chunks(0, "big"), start, declared, {8: b"\xff" * 4})
    if (chunks := _FORMATS.get(magic)) is None:
        return None
    at = chunks.first
    for _ in range(_MOST_CHUNKS):
        size_at = at + chunks.name_bytes
        start = size_at + chunks.size_bytes
        if start > end:
            break
        size = max(_number(file, size_at, chunks.size_bytes, chunks.order) - chunks.counted, 0)
        if _read(file, at, 4) in (b"data", b"SSND"):
            declared = _number(file, 28, 8, "little") if magic == b"RF64" else size
            return _compare(file, chunks, start, declared, _patches(magic, size_at, end - start, end))
        at = start + size + -size % chunks.alignment
    return None


def _patches(magic: bytes, size_at: int, held: int, end: int) -> dict[int, bytes]:
    """The fields of a header whose samples run to the end of the file."""
    chunks = _FORMATS[magic]

    def field(value: int, size: int = chunks.size_bytes) -> bytes:
        return min(value, 256**size - 1).to_bytes(size, chunks.order)

    if magic in (b"RIFF", b"RIFX"):  # libsndfile's own mark of an open file, which also serves beyond 4 GB.
        return {4: field(8), size_at: field(0)}
    if magic == b"RF64":
        return {20: field(end - 8, 8), 28: field(held, 8)}
    whole = {b"FORM": {4: field(end - 8)}, b"riff": {16: field(end)}}.get(magic, {})
    return whole | {size_at: field(held + chunks.counted)}


def _compare(
    file: BinaryIO, chunks: _Chunks, start: int, declared: int, patches: dict[int, bytes]
) -> DataChunk:
    held = max(file.seek(0, os.SEEK_END) - start, 0)
    if abs(held - declared) <= _SLACK_BYTES:
        return DataChunk(declared, declared, {})
    after = start + declared
    if held > declared and _is_trailer(file, chunks, after, is_empty=declared <= 8):
        return DataChunk(declared, declared, {})
    is_placeholder = any(declared in sizes for sizes in _PLACEHOLDERS)
    return DataChunk(None if is_placeholder else declared, held, patches)


def _is_trailer(file: BinaryIO, chunks: _Chunks, at: int, is_empty: bool) -> bool:
    """Whether what follows the declared samples is another chunk, a tag or padding, and not more samples."""
    end = file.seek(0, os.SEEK_END)
    magic = _read(file, 0, 4)
    if not is_empty:
        whole = _number(file, 4, 4, chunks.order) + 8 if magic in (b"RIFF", b"RIFX", b"FORM") else 0
        is_padding = (
            not _read(file, start, _BLOCK_BYTES).strip(b"\0") for start in range(at, end, _BLOCK_BYTES)
        )
        if (whole == end and end - at < _LONGEST_JUNK_BYTES) or all(is_padding):
            return True
    for start in range(at, at + chunks.alignment):
        name = _read(file, start, 8)
        size = _number(file, start + chunks.name_bytes, chunks.size_bytes, chunks.order)
        if name.startswith(_TAGS) or (re.match(rb"[\w ]{4}", name) and start + size <= end):
            return True
    return False


class Patched(io.RawIOBase):
    """A file that reads as if `patches`, by position, had been written over it."""

    def __init__(self, file: BinaryIO, patches: dict[int, bytes]) -> None:
        self._file, self._patches = file, patches
        file.seek(0)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError):  # A damaged header points anywhere, and the caller is C code.
            return -1

    def tell(self) -> int:
        return self._file.tell()

    def readinto(self, buffer: Any) -> int:
        start = self._file.tell()
        content = bytearray(self._file.read(len(buffer)))
        for position, patch in self._patches.items():
            for index, byte in enumerate(patch, position - start):
                if 0 <= index < len(content):
                    content[index] = byte
        buffer[: len(content)] = content
        return len(content)


def mp3_sizes(file: BinaryIO) -> tuple[int | None, int] | None:
    """The bytes that an MP3 declares, if any, and those that it holds. None for another format."""
    start = 0
    while (head := _read(file, start, 64)).startswith(b"ID3"):
        start += 10 + sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1]))
    if len(head) < 2 or head[0] != 0xFF or head[1] < 0xE0:
        return None
    header = re.search(rb"(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f]....(....)", head, re.DOTALL)
    return int.from_bytes(header[1]) if header else None, file.seek(0, os.SEEK_END) - start


def is_cut(file: BinaryIO) -> bool:
    """Whether an Ogg file ends in the middle of a page, or a transport stream in the middle of a packet."""
    for size, sync_at in _TRANSPORT_PACKETS:
        if _read(file, 0, 4 * size)[sync_at::size] == b"GGGG":
            return file.seek(0, os.SEEK_END) % size > 0
    page = _last_ogg_page(file)
    return bool(page) and (len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]]))


def is_ogg_chained(file: BinaryIO) -> bool:
    """Whether an Ogg file ends in another stream than it starts with."""
    page = _last_ogg_page(file)
    return len(page) >= 18 and page[14:18] != _read(file, 14, 4)


def _last_ogg_page(file: BinaryIO) -> bytes:
    if _read(file, 0, 4) != b"OggS":
        return b""
    tail = _read(file, max(file.seek(0, os.SEEK_END) - _LONGEST_OGG_PAGE, 0), _LONGEST_OGG_PAGE)
    start = tail.rfind(b"OggS\0")
    return tail[start:] if start >= 0 else b""


def is_fragmented(file: BinaryIO) -> bool:
    """Whether an mp4 file declares the length of each fragment only, as a live recorder's does."""
    head = _read(file, 0, 8192)
    return head[4:8] == b"ftyp" and b"mvex" in head and b"sidx" not in head


def share_held(file: BinaryIO) -> float:
    """How much of its declared size an AVI or a Windows Media file has. It is 1 for any other."""
    head, declared = _read(file, 0, 4096), 0
    if head.startswith(b"RIFF") and head[8:12] == b"AVI ":
        declared = int.from_bytes(head[4:8], "little")
    elif head.startswith(_ASF_HEADER) and (at := head.find(_ASF_FILE_PROPERTIES)) >= 0:
        declared = int.from_bytes(head[at + 40 : at + 48], "little")
    held = file.seek(0, os.SEEK_END)
    is_cut = held + _SLACK_BYTES < declared and not any(declared in sizes for sizes in _PLACEHOLDERS)
    return held / declared if is_cut else 1.0


def _read(file: BinaryIO, at: int, size: int) -> bytes:
    file.seek(at)
    return file.read(size)


def _number(file: BinaryIO, at: int, size: int, order: _Order) -> int:
    return int.from_bytes(_read(file, at, size), order)
