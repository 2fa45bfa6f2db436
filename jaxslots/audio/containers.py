"""Reads m4a, aac and the sound of video files through PyAV."""

import itertools
from collections.abc import Iterator
from typing import Any, BinaryIO

import av
import numpy as np

from jaxslots.audio.decoder import Damaged, Decoder, Unknown, truncated
from jaxslots.errors import warn_once

# Only demuxers that read their own file: no playlist can make FFmpeg open another, or a URL.
_OPTIONS = {
    "format_whitelist": "aac,ac3,amr,ape,asf,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,ogg,wav,wv",
    "protocol_whitelist": "none",
}
# Before version 19, which has no such argument, PyAV refuses a file whose tags are not UTF-8.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
_STATE_THEIR_LENGTH = ("ape", "flv", "matroska", "mov", "wv")  # For the others FFmpeg guesses.
_SLACK_SECONDS, _SLACK_SHARE = 0.25, 0.01
_LONGEST_PADDING = 4096  # Samples that an encoder adds to fill its last frame.


def decoder(file: BinaryIO, name: str, block: int) -> Decoder:
    """Of the file's main sound track. `name` is for warnings."""
    try:
        container = av.open(_Nameless(file), "r", container_options=_OPTIONS, **_ANY_TAGS)
    except av.FFmpegError as error:
        file.seek(4)
        if file.read(4) == b"ftyp":
            raise Damaged("truncated or damaged: its index is missing") from error
        raise Unknown from error
    frames = _frames(container, name)
    if (first := next(frames, None)) is None:
        raise Unknown
    track, rate, channels = _track(container), first.sample_rate, first.layout.nb_channels
    seconds = _declared_seconds(container, track)
    length = round(seconds * rate) if container.format.name.startswith("mov") else 0

    def blocks() -> Iterator[np.ndarray]:
        held, count, given = [], 0, 0
        for samples in _samples(itertools.chain([first], frames), first):
            held.append(samples.reshape(-1, channels))
            count += len(held[-1])
            if count - given > block + _LONGEST_PADDING:
                ready, *held = np.split(np.concatenate(held), [-_LONGEST_PADDING])
                given += len(ready)
                yield ready
        if held:
            yield np.concatenate(held)[
                : length - given if 0 < count - length < _LONGEST_PADDING < length else None
            ]

    return Decoder(rate, channels, seconds, blocks())


class _Nameless:
    """A file whose extension cannot sway FFmpeg, and whose failed seeks are FFmpeg's to handle."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.read, self.tell = file, file.read, file.tell
        file.seek(0)

    def seek(self, offset: int, whence: int) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError:
            return -1


def _track(container: Any) -> Any:
    if not (tracks := container.streams.audio):
        raise Damaged("it has no sound track")
    if not (known := [track for track in tracks if track.codec_context is not None]):
        raise Damaged("FFmpeg has no decoder for its sound track")
    return next((track for track in known if track.disposition & av.stream.Disposition.default), known[0])


def _declared_seconds(container: Any, track: Any) -> float:
    if not container.format.name.startswith(_STATE_THEIR_LENGTH):
        return 0
    return max(
        float(track.duration * track.time_base if track.duration else (container.duration or 0) / 1e6), 0
    )


def _frames(container: Any, name: str) -> Iterator[av.AudioFrame]:
    """A packet that cannot be decoded becomes silence, so that what follows keeps its time."""
    with container:
        track, reached, lost, last = _track(container), 0.0, 0, None
        try:
            for packet in container.demux():
                if packet.pts is not None and packet.time_base:  # The picture may outlast the sound.
                    reached = max(reached, float((packet.pts + (packet.duration or 0)) * packet.time_base))
                if packet.stream.index != track.index:
                    continue
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    lost += last is not None
                    continue
                if lost and packet.size and frames and last is not None:
                    warn_once(f"{name}: some of it is damaged, and is heard as silence")
                    yield from (_silence(last) for _ in range(lost))
                    lost = 0
                for last in frames:
                    yield last
        except (av.FFmpegError, IndexError) as error:  # PyAV has no place for a track that appears late.
            if isinstance(error, av.FFmpegError):
                raise Damaged(f"truncated or damaged ({error.strerror})") from error
        declared = _declared_seconds(container, track)
        if reached < declared - max(_SLACK_SECONDS, _SLACK_SHARE * declared):
            raise truncated(reached, declared, "seconds")
        if lost and container.format.name != "mp3":  # An MP3 may end in tags.
            raise Damaged("truncated or damaged: its end cannot be decoded")


def _silence(like: av.AudioFrame) -> av.AudioFrame:
    frame = av.AudioFrame("flt", like.layout, like.samples)
    frame.planes[0].update(bytes(frame.planes[0].buffer_size))
    frame.sample_rate = like.sample_rate
    return frame


def _samples(frames: Iterator[av.AudioFrame], like: av.AudioFrame) -> Iterator[np.ndarray]:
    """Interleaved floats at the rate and channels of `like`, which a broadcast may change along the way."""
    for _, alike in itertools.groupby(
        frames, lambda its: (its.format.name, its.layout.name, its.sample_rate)
    ):
        converter = av.AudioResampler("flt", like.layout, like.sample_rate)
        try:
            for frame in itertools.chain(alike, [None]):
                yield from (converted.to_ndarray() for converted in converter.resample(frame))
        except av.FFmpegError as error:
            raise Damaged(
                f"damaged: its sound changes to a form that cannot be read ({error.strerror})"
            ) from error
