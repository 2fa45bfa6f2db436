"""Decodes a file's main sound track with PyAV. Import it only to decode: arrays and training need no FFmpeg."""

import itertools
from collections.abc import Iterator
from typing import IO, Any

import av
import numpy as np

from jaxslots.errors import JaxslotsError, warn_once
from jaxslots.io.buffer import resampled
from jaxslots.io.timestamps import Frame, Samples, Timeline, fitted, in_seconds

_OPTIONS = {
    # Only demuxers that read their own file: no playlist can make FFmpeg open another, or a URL.
    "format_whitelist": (
        "aac,ac3,adx,aiff,amr,ape,asf,au,avi,avr,caf,dsf,dss,dts,dtshd,dv,eac3,flac,flv,iff,ircam,loas,matroska,mlp,"
        "mov,mp3,mpc,mpc8,mpeg,mpegts,mxf,nistsphere,nut,ogg,oma,pvf,qcp,qoa,rm,sds,shn,sox,swf,tak,truehd,tta,voc,"
        "w64,wav,wtv,wv,wve,xwma"
    ),
    "protocol_whitelist": "none",
    # FFmpeg searches a wav file's first 32 packets for other codecs, which takes longer than reading a song.
    "max_probe_packets": "1",
    "max_size": "65536",
    "fflags": "+sortdts",  # Follows an AVI's index, without which a hole would move what comes after it.
}
# Before version 19, which has no such argument, PyAV refuses a file whose tags are not UTF-8.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
# Streams without a container. FFmpeg guesses their length, and makes up their timestamps.
_BARE = ("aac", "ac3", "amr", "dts", "eac3", "loas", "mlp", "mp3", "shn", "truehd")
# Containers that state their size in bytes: its place, and its byte order.
_SIZES: dict[bytes, Any] = {
    b"RIFF": (slice(4, 8), "little"),
    b"RF64": (slice(20, 28), "little"),
    b"riff": (slice(16, 24), "little"),
    b"FORM": (slice(4, 8), "big"),
}
_UNSET_SIZES = (range(64), range(0x7E000000, 0x80001000), range(0xFFFF0000 - 8, 2**32), range(2**62, 2**64))
_TRAILER_BYTES = 1 << 14  # Of padding that may follow the stated size.
_LONGEST_FRAME_BYTES = 1500  # Of an MP3, whose blank first frame is no hole where two files are joined.
_SLACK_SECONDS = 0.25
_SHORTEST_LEAD_SECONDS = 0.01
_OPUS_RATES = (8000, 12_000, 16_000, 24_000, 48_000)
_TAGS, _LONGEST_TAG = ("title", "artist"), 250


class Decoder:
    """An open sound file, whose content decides its format. `name` is for messages, and `number` chooses a sound track.

    Time 0 is where a player starts, so sound that begins after the picture begins with silence.
    """

    def __init__(self, file: IO[bytes], name: str, number: int | None = None) -> None:
        self._name, self._share_held = name, _share_held(file, name)
        self._container = container = _open(file, name, ignore_length=self._share_held > 1)
        if not (tracks := [track for track in container.streams.audio if track.codec_context is not None]):
            raise JaxslotsError(f"{name}: it has no sound track that can be decoded")
        if number is not None and not (tracks := tracks[number : number + 1]):
            raise JaxslotsError(f"{name}: it has fewer than {number + 1} sound tracks")
        self._track = track = max(
            tracks, key=lambda its: bool(its.disposition & av.stream.Disposition.default)
        )
        self._is_bare = container.format.name in _BARE
        self._is_damaged = self._ends_in_damage = False
        self._origin = max((container.start_time or 0) / av.time_base, 0)
        self._end, self._reached, self._bytes_read = self._stated_end(), 0.0, 0
        self._frames = self._decoded()
        if (first := next(self._frames, None)) is None:
            cause = "truncated: " if self._share_held < 1 else ""
            raise JaxslotsError(f"{name}: {cause}there are no samples that can be decoded")
        self._first, self._lead = first, self._lead_of(first[1])
        self.rate: int = _opus_rate(track) or first[0].sample_rate
        self.layout = tuple(channel.name for channel in first[0].layout.channels)
        self.seconds = max(self._end - self._origin, 0)  # What the file states, or 0.
        tags = {key.lower(): text for key, text in (track.metadata | container.metadata).items()}
        self.tags = tuple((key, tags[key][:_LONGEST_TAG]) for key in _TAGS if tags.get(key))
        counts_samples = track.time_base * self.rate == 1 and not (self._is_bare or _opus_rate(track))
        self._exact_length = round((_end_of(track) - self._origin) * self.rate) if counts_samples else 0
        is_plain = track.codec_context.name.startswith("pcm") and len(container.streams) == 1
        self._plain_bytes = container.size if is_plain else 0  # Of a file that is all samples.

    def blocks(self, size: int) -> Iterator[Samples]:
        """The samples, each at its time, about `size` values a block. Warns if they are not what the file states."""
        decoded_rate = self._first[0].sample_rate
        timeline, count = Timeline(decoded_rate, self._name), 0
        blocks = _gathered(timeline.place(self._converted(), self._lead), size)
        if decoded_rate != self.rate:
            blocks = resampled(blocks, decoded_rate, self.rate, len(self.layout))
        for samples in fitted(blocks, self._exact_length):
            count += len(samples)
            yield samples
        if fault := self._fault(count / self.rate, timeline.filled):
            warn_once(f"{self._name}: {fault}; read {in_seconds(count / self.rate)}")

    def _fault(self, seconds: float, filled: float) -> str:
        """How the `seconds` that were decoded, of which gaps `filled` some, differ from what the file states."""
        is_half_unread = self._plain_bytes > 2 * self._bytes_read + _TRAILER_BYTES
        if self._plain_bytes and self._share_held >= 1 and (self._share_held > 1 or is_half_unread):
            return "its header is unfinished, and leaves out its end"
        short = self._end - self._reached
        if missing := short if short > _SLACK_SECONDS else max(seconds / self._share_held - seconds, 0):
            return f"truncated or damaged: {in_seconds(missing)} are missing, so any sound after them comes early"
        if self._ends_in_damage:
            return "truncated: its end cannot be decoded"
        if filled and not self._is_damaged:
            return f"its sound drops out for {in_seconds(filled)}, which is read as silence"
        return ""

    def _warn_of_damage(self) -> None:
        self._is_damaged = True
        warn_once(f"{self._name}: some of it is damaged and silent, and later sound may be out of time")

    def _stated_end(self) -> float:
        """In seconds on the container's clock, or 0."""
        track, container = self._track, self._container
        is_gapless_mp3 = container.format.name == "mp3" and track.start_time
        if (
            self._is_bare and not is_gapless_mp3
        ) or container.format.flags & av.format.Flags.ts_discont.value:
            return 0.0
        return _end_of(track) or (container.duration or 0) / av.time_base

    def _lead_of(self, time: float | None) -> float:
        """Seconds from the start of the file to its first decoded sample, which has this time."""
        lead, start = (time or 0) - self._origin, float((self._track.start_time or 0) * self._track.time_base)
        if self._track.codec_context.name.startswith("wma") and start - self._origin < _SHORTEST_LEAD_SECONDS:
            # The decoder drops two frames as the encoder's delay. FFmpeg's own encoder delays by only one.
            lead = lead / 2 if self._container.metadata.get("encoder", "").startswith("Lavf") else 0.0
        return lead if lead >= _SHORTEST_LEAD_SECONDS else 0.0

    def _packets(self) -> Iterator[Any]:
        """Those of the sound track, as far as the container can be followed."""
        try:
            for packet in self._container.demux():
                is_sound = packet.stream.index == self._track.index
                # Where the track has no length of its own, the stated one may be the picture's.
                if packet.pts is not None and packet.time_base and (is_sound or not self._track.duration):
                    end = float((packet.pts + (packet.duration or 0)) * packet.time_base)
                    self._reached = max(self._reached, end)
                if is_sound:
                    self._bytes_read += packet.size
                    yield packet
        except (av.FFmpegError, IndexError):  # PyAV has no place for a track that appears late.
            return

    def _decoded(self) -> Iterator[tuple[av.AudioFrame, float | None]]:
        """Frames and their times. A packet that cannot be decoded leaves a gap."""
        shift, size, count, damaged = 0.0, 0, 0, False
        with self._container:
            for packet in self._packets():
                # In a bare stream, a hole comes as one long packet of zeros, whose size tells its length.
                if (
                    self._is_bare
                    and count
                    and packet.size > 2 * size / count + _LONGEST_FRAME_BYTES
                    and _is_blank(packet)
                ):
                    shift += (packet.size * count / size - 1) * float(packet.duration * packet.time_base)
                    damaged = True
                elif packet.size:
                    size, count = size + packet.size, count + 1
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    damaged = True
                    continue
                for frame in frames:
                    # A stream that was cut from another may open with packets that lack their predecessors.
                    if damaged and packet.size and (frame.time or 0) - self._origin > _SLACK_SECONDS:
                        self._warn_of_damage()
                    damaged = damaged and not packet.size
                    yield frame, None if frame.time is None else frame.time + shift
            self._reached += shift
            self._ends_in_damage = damaged and self._container.format.name != "mp3"  # Which may end in tags.

    def _converted(self) -> Iterator[Frame]:
        """Floats at the rate and channels of the first frame, which a broadcast may change along the way."""
        like, frames = self._first[0], itertools.chain([self._first], self._frames)
        for _, alike in itertools.groupby(frames, lambda its: _form(its[0])):
            converter: Any = av.AudioResampler("flt", like.layout, like.sample_rate)
            try:
                for frame, time in itertools.chain(alike, [(None, None)]):
                    for converted in converter.resample(frame):
                        shape = (converted.samples, len(self.layout))
                        yield Frame(np.ndarray(shape, np.float32, converted.planes[0]), time)
                        time = None
            except av.FFmpegError:
                self._warn_of_damage()


def _open(file: IO[bytes], name: str, ignore_length: bool) -> Any:
    options = _OPTIONS | {"ignore_length": str(int(ignore_length))}
    try:
        return av.open(_Nameless(file), "r", container_options=options, **_ANY_TAGS)
    except av.FFmpegError as error:
        raise JaxslotsError(
            f"{name}: not readable as wav, flac, mp3, ogg, aiff, m4a or video; if it is one, it is truncated or damaged"
        ) from error


class _Nameless:
    """A file whose extension cannot sway FFmpeg, and whose failed seeks are FFmpeg's to handle."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.read, self.tell = file, file.read, file.tell
        file.seek(0)

    def seek(self, offset: int, whence: int) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError):
            return -1


def _share_held(file: IO[bytes], name: str) -> float:
    """A file's size against the one that it states, which FFmpeg does not tell. It is 1 if it states none."""
    head, held = file.read(28), file.seek(0, 2)
    if not held:
        raise JaxslotsError(f"{name}: the file is empty")
    place, order = _SIZES.get(head[:4], (slice(0), "big"))
    stated = int.from_bytes(head[place], order)
    if any(stated in sizes for sizes in _UNSET_SIZES) or stated - 128 <= held <= stated + _TRAILER_BYTES:
        return 1.0
    file.seek(stated + 8)
    return 1.0 if file.read(3) == b"ID3" else held / stated


def _end_of(track: Any) -> float:
    """0 if only the file as a whole has a length."""
    return float(((track.start_time or 0) + track.duration) * track.time_base) if track.duration else 0.0


def _opus_rate(track: Any) -> int | None:
    """FFmpeg decodes Opus at 48 kHz, whatever rate its header says that it had."""
    if not (header := track.codec_context.extradata or b"").startswith(b"OpusHead"):
        return None
    recorded = int.from_bytes(header[12:16], "little")
    return next((rate for rate in _OPUS_RATES if 0 < recorded <= rate), _OPUS_RATES[-1])


def _gathered(pieces: Iterator[Samples], size: int) -> Iterator[Samples]:
    held, count = [], 0
    for piece in pieces:
        held.append(piece)
        if (count := count + piece.size) >= size:
            yield np.concatenate(held)
            held, count = [], 0
    if count:
        yield np.concatenate(held)


def _is_blank(packet: av.Packet) -> bool:
    return bytes(packet).count(0) > packet.size / 2


def _form(frame: av.AudioFrame) -> tuple[str, str, int]:
    return frame.format.name, frame.layout.name, frame.sample_rate
