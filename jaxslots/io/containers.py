"""Reads m4a, aac, the sound of video files and other formats of FFmpeg, through PyAV."""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import av
import numpy as np

from jaxslots.errors import warn_once
from jaxslots.io import headers
from jaxslots.io.decoder import Damaged, Decoder, Layout, Unknown, in_seconds, truncated
from jaxslots.io.timestamps import TOLERANCE_SECONDS, Frame, Samples, Timeline

# Only demuxers that read their own file: no playlist can make FFmpeg open another, or a URL.
_OPTIONS = {
    "format_whitelist": (
        "aac,ac3,adx,aiff,amr,ape,asf,au,avi,caf,dsf,dss,dts,dtshd,dv,eac3,flac,flv,iff,ircam,loas,matroska,mlp,mov,"
        "mp3,mpc,mpc8,mpeg,mpegts,mxf,nistsphere,nut,ogg,oma,qcp,qoa,rm,shn,sox,swf,tak,truehd,tta,voc,w64,wav,wtv,"
        "wv,xwma"
    ),
    "protocol_whitelist": "none",
}
# Before version 19, which has no such argument, PyAV refuses a file whose tags are not UTF-8.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
# For the other formats FFmpeg guesses the length, and makes up the timestamps.
_STATE_THEIR_LENGTH = ("ape", "dsf", "flac", "flv", "matroska", "mov", "mxf", "tak", "tta", "wv")
_HAVE_TIMESTAMPS = ("asf", "flac", "flv", "matroska", "mov", "mpeg", "mxf", "nut", "ogg", "wtv")
_BARE_STREAMS = ("ac3", "dts", "eac3", "mp3")
_RESET_THEIR_CLOCK = ("mpeg", "wtv")
_LONGEST_GAP_SECONDS, _LONGEST_BROADCAST_GAP_SECONDS = 600.0, 60.0
_SHORTEST_LEAD_SECONDS = 0.01
_SLACK_SECONDS = 0.25
_LONGEST_PADDING = 4096  # Samples that an encoder adds to fill its last frame.
_DTS_SYNC = b"\x7f\xfe\x80\x01"
_VORBIS_ORDER = ("FL", "FC", "FR", "SL", "SR", "BL", "BR", "BC", "LFE")


def decoder(file: BinaryIO, name: str, block: int) -> Decoder:
    """Opens a file's main sound track, to be read about `block` samples at a time. `name` is for warnings.

    Time 0 is where a player starts, so sound that begins after the picture begins with silence.
    """
    share_held, mp3_sizes = headers.share_held(file), headers.mp3_sizes(file)
    is_cut, is_fragmented = headers.is_cut(file), headers.is_fragmented(file)
    container = _open(file)
    track, kind = _track(container), container.format.name
    is_short_mp3 = mp3_sizes is not None and (mp3_sizes[0] or 0) > mp3_sizes[1]
    end = _declared_end(container, track) if is_short_mp3 or kind.startswith(_STATE_THEIR_LENGTH) else 0.0
    origin, frames = (container.start_time or 0) / av.time_base, _frames(container, track, end, name)
    if (first := next(frames, None)) is None:
        raise Unknown
    rate, channels, seconds = first.sample_rate, first.layout.nb_channels, max(end - origin, 0)
    has_timestamps = kind.startswith(_HAVE_TIMESTAMPS)
    lead = _lead(container, track, first) if has_timestamps else 0.0
    is_broadcast = kind.startswith(_RESET_THEIR_CLOCK)
    longest_gap = _LONGEST_BROADCAST_GAP_SECONDS if is_broadcast else max(seconds, _LONGEST_GAP_SECONDS)
    length = round(seconds * rate) if kind.startswith("mov") else 0

    def blocks() -> Iterator[Samples]:
        timeline, faults, count = Timeline(rate, longest_gap), list[Damaged](), 0
        converted = _until_damaged(
            _converted(itertools.chain([first], frames), first, has_timestamps), faults
        )
        for samples in _gathered(timeline.place(converted, lead), block, length):
            count += len(samples)
            yield samples
        if timeline.filled:
            warn_once(
                f"{name}: its sound drops out for {in_seconds(timeline.filled)}, which is read as silence"
            )
        if share_held < 1:
            raise truncated(count / rate * (1 / share_held - 1))
        if faults or is_cut:
            raise truncated(None) if is_cut or is_fragmented else faults[0]

    return Decoder(rate, channels, seconds, blocks(), _layout(first.layout))


def layout(file: BinaryIO) -> Layout:
    """The loudspeakers of a file that libsndfile reads, in the order in which it gives the channels."""
    try:
        with _open(file) as container:
            names = _layout(_track(container).codec_context.layout)
            is_ogg = container.format.name == "ogg"
    except (Unknown, Damaged):
        return ()
    return tuple(name for name in _VORBIS_ORDER if name in names) if is_ogg else names


def has_gaps(file: BinaryIO) -> bool:
    """Whether the timestamps of a file's sound run ahead of its packets. Nothing is decoded."""
    try:
        with _open(file) as container:
            track, due = _track(container), None
            tolerance = TOLERANCE_SECONDS / track.time_base
            for packet in container.demux(track):
                if packet.pts is not None:
                    due = packet.pts if due is None else due
                    if packet.pts - due > tolerance:
                        return True
                    due += packet.duration or 0
    except (Unknown, Damaged, av.FFmpegError, IndexError):
        pass
    return False


def _open(file: BinaryIO) -> Any:
    file.seek(0)
    kind = "dts" if file.read(4) == _DTS_SYNC else None  # FFmpeg does not recognise a short or a quiet one.
    try:
        return av.open(_Nameless(file), "r", kind, container_options=_OPTIONS, **_ANY_TAGS)
    except av.FFmpegError as error:
        file.seek(4)
        if file.read(4) == b"ftyp":
            raise Damaged("truncated or damaged: its index is missing") from error
        raise Unknown from error


class _Nameless:
    """A file whose extension cannot sway FFmpeg, and whose failed seeks are FFmpeg's to handle."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.read, self.tell = file, file.read, file.tell
        file.seek(0)

    def seek(self, offset: int, whence: int) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError):
            return -1


def _track(container: Any) -> Any:
    if not (tracks := container.streams.audio):
        raise Damaged("it has no sound track")
    if not (known := [track for track in tracks if track.codec_context is not None]):
        raise Damaged("FFmpeg has no decoder for its sound track")
    return next((track for track in known if track.disposition & av.stream.Disposition.default), known[0])


def _layout(channels: av.AudioLayout) -> Layout:
    return tuple(channel.name for channel in channels.channels)


def _declared_end(container: Any, track: Any) -> float:
    """In seconds on the container's clock."""
    return _track_end(container, track) or (container.duration or 0) / av.time_base


def _track_end(container: Any, track: Any) -> float:
    """0 if only the file as a whole has a length."""
    if track.duration:
        return float(((track.start_time or 0) + track.duration) * track.time_base)
    if tag := re.fullmatch(r"(\d+):(\d\d):(\d\d\.\d+)", track.metadata.get("DURATION", "")):  # Matroska's.
        seconds = 3600 * int(tag[1]) + 60 * int(tag[2]) + float(tag[3])
        return min(seconds, (container.duration or 0) / av.time_base)
    return 0.0


def _lead(container: Any, track: Any, first: av.AudioFrame) -> float:
    """Seconds from the start of the file to its first decoded sample."""
    if first.time is None or container.start_time is None or track.start_time is None:
        return 0.0
    origin = max(container.start_time / av.time_base, 0)
    lead, track_start = first.time - origin, float(track.start_time * track.time_base)
    if track.codec_context.name.startswith("wma") and track_start - origin < _SHORTEST_LEAD_SECONDS:
        # The decoder drops two frames as the encoder's delay. FFmpeg's own encoder delays by only one.
        lead = lead / 2 if container.metadata.get("encoder", "").startswith("Lavf") else 0.0
    return lead if lead >= _SHORTEST_LEAD_SECONDS else 0.0


def _frames(container: Any, track: Any, end: float, name: str) -> Iterator[av.AudioFrame]:
    """A packet that cannot be decoded becomes silence, so that what follows keeps its time."""
    with container:
        reached, lost, last, fault = 0.0, 0, None, None
        sizes = _PacketSizes()
        is_end_of_file = not _track_end(container, track)  # Then `end` may be that of the picture.
        try:
            for packet in container.demux():
                is_sound = packet.stream.index == track.index
                if packet.pts is not None and packet.time_base and (is_sound or is_end_of_file):
                    reached = max(reached, float((packet.pts + (packet.duration or 0)) * packet.time_base))
                if not is_sound:
                    continue
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    lost += sizes.packets_in(bytes(packet)) if last is not None else 0
                    continue
                sizes.add(packet.size)
                if lost and packet.size and frames and last is not None:
                    warn_once(f"{name}: some of it is damaged, and is read as silence")
                    yield from (_silence(last) for _ in range(lost))
                    lost = 0
                for last in frames:
                    yield last
        except av.FFmpegError as error:
            fault = Damaged(f"truncated or damaged ({error.strerror})")
        except IndexError:  # PyAV has no place for a track that appears late.
            pass
        kind = container.format.name
    # An MP3 may end in tags.
    lost_seconds = lost * last.samples / last.sample_rate if last is not None and kind != "mp3" else 0.0
    if lost_seconds or reached < end - _SLACK_SECONDS:
        raise truncated(max(end - reached, 0) + lost_seconds if end else None)
    if fault is not None:
        raise fault
    if kind in _BARE_STREAMS and sizes.last_is_cut():
        raise truncated(None)


class _PacketSizes:
    """The sizes of the packets that were decoded. In a stream without timestamps, only they show what is missing."""

    def __init__(self) -> None:
        self._counts, self._last = collections.Counter[int](), 0

    def add(self, size: int) -> None:
        if size:
            self._counts[size] += 1
            self._last = size

    def packets_in(self, damaged: bytes) -> int:
        """How many packets a damaged one stands for. A gap in a download is a run of zeros, which comes as one."""
        total = sum(size * count for size, count in self._counts.items())
        count = round(len(damaged) * self._counts.total() / max(total, 1))
        return count if count > 4 and damaged.count(0) > len(damaged) / 2 else 1

    def last_is_cut(self) -> bool:
        """Whether the bit rate is constant, but for padding, and the last packet falls short of it."""
        others = self._counts - collections.Counter([self._last])
        return others.total() > 8 and max(others) - min(others) <= 2 and self._last < min(others) - 2


def _silence(like: av.AudioFrame) -> av.AudioFrame:
    frame = av.AudioFrame("flt", like.layout, like.samples)
    frame.planes[0].update(bytes(frame.planes[0].buffer_size))
    frame.sample_rate = like.sample_rate
    return frame


def _converted(frames: Iterator[av.AudioFrame], like: av.AudioFrame, timed: bool) -> Iterator[Frame]:
    """Floats at the rate and channels of `like`, which a broadcast may change along the way."""
    for _, alike in itertools.groupby(
        frames, lambda its: (its.format.name, its.layout.name, its.sample_rate)
    ):
        converter = av.AudioResampler("flt", like.layout, like.sample_rate)
        try:
            for frame in itertools.chain(alike, [None]):
                time = frame.time if timed and frame is not None else None
                for converted in converter.resample(frame):
                    yield Frame(converted.to_ndarray().reshape(-1, like.layout.nb_channels), time)
                    time = None
        except av.FFmpegError as error:
            raise Damaged(
                f"damaged: its sound changes to a form that cannot be read ({error.strerror})"
            ) from error


def _until_damaged(frames: Iterator[Frame], faults: list[Damaged]) -> Iterator[Frame]:
    """Ends at damage, which it adds to `faults`, so that the frames that are held downstream still come out."""
    try:
        yield from frames
    except Damaged as fault:
        faults.append(fault)


def _gathered(pieces: Iterator[Samples], block: int, length: int) -> Iterator[Samples]:
    """Blocks of about `block` samples, less an encoder's padding past `length`, if that is not 0."""
    held, count, given = [], 0, 0
    for samples in pieces:
        held.append(samples)
        count += len(samples)
        if count - given > block + _LONGEST_PADDING:
            ready, *held = np.split(np.concatenate(held), [-_LONGEST_PADDING])
            given += len(ready)
            yield ready
    if count > given:
        is_padded = 0 < count - length < _LONGEST_PADDING < length
        yield np.concatenate(held)[: length - given if is_padded else None]
