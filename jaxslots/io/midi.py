"""A Standard MIDI File's bytes to arrays of events, and messages to bytes, through mido."""

import dataclasses
import io
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import mido
import numpy as np
from jaxtyping import Float, Int, Real, Shaped
from mido.midifiles import meta

NOTE_OFF, NOTE_ON, CONTROL, PROGRAM, BEND = 0x80, 0x90, 0xB0, 0xC0, 0xE0
CHANNELS = 16

# `channel` counts on through the ports: 16 is the first channel of the second port. `number` is the pitch, the
# controller or the program. `value` is the velocity, the controller's value, or a bend from -8192 to 8191.
EVENT = np.dtype([(name, "i8") for name in ("tick", "track", "channel", "kind", "number", "value")])
Events = Shaped[np.ndarray, " events"]
Timed = tuple[int, mido.Message | mido.MetaMessage]  # At a tick.

_DEFAULT_TEMPO = 500_000  # Microseconds in a quarter note.
_END_OF_TRACK = b"\xff\x2f\0"
# Players pass over an impossible key signature and an SMPTE offset. mido may refuse them, so they are read as text.
_PASSED_OVER = re.compile(rb"\xff(?:\x59(?=\x02(?![\0-\7\xf9-\xff][\0\1]))|\x54(?=\x05))")
_GS_RHYTHM_PART = re.compile(rb"\x41.\x42\x12\x40([\x10-\x1f])\x15(.)", re.DOTALL)
_GS_PART_CHANNELS = (9, *range(9), *range(10, CHANNELS))
# The message that switches XG or General MIDI 2 on, and the bank that then holds drum kits.
_DRUM_BANKS = ((rb"\x43.\x4c\x00\x00\x7e\x00", 127), (rb"\x7e.\x09\x03", 120))


@dataclasses.dataclass(frozen=True)
class Clock:
    """Turns ticks into seconds and back. The last tempo goes on."""

    changes: Int[np.ndarray, " tempi"]  # Each tempo's first tick, from 0.
    microseconds: Real[np.ndarray, " tempi"]  # Of `resolution` ticks.
    resolution: int

    def seconds(self, ticks: Int[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        return np.interp(ticks, *self._knots(ticks.max(initial=0)))

    def ticks(self, seconds: Float[np.ndarray, " times"]) -> Int[np.ndarray, " times"]:
        beyond = seconds.max(initial=0) * 1e6 * self.resolution / self.microseconds[-1]
        return np.rint(np.interp(seconds, *self._knots(beyond)[::-1])).astype(int)

    def _knots(self, beyond: float) -> Float[np.ndarray, "2 tempi+1"]:
        ticks = np.r_[self.changes, self.changes[-1] + beyond + 1.0]
        return np.stack(
            [ticks, np.r_[0, np.cumsum(np.diff(ticks) * self.microseconds)] / 1e6 / self.resolution]
        )


class MidiEvents(NamedTuple):
    """A file's channel events in the order of playing, and what is needed to interpret them."""

    events: Events
    end: int  # The tick at which the last track ends.
    seconds: Callable[[Int[np.ndarray, " events"]], Float[np.ndarray, " events"]]  # Of ticks.
    drum_channels: frozenset[int]


class _OtherMeta(meta.MetaSpec):
    """mido loses the time of a meta message for which it has no such description, and so moves all later events."""

    attributes, defaults = ("data",), ((),)

    def decode(self, message: mido.MetaMessage, data: list[int]) -> None:
        message.data = tuple(data)

    def encode(self, message: mido.MetaMessage) -> list[int]:
        return list(message.data)


# The types that turn up in files, such as 0x08 for a program's name.
for _type in (0x08, 0x4B, 0x60):
    meta.add_meta_spec(type(f"MetaSpec_meta_{_type}", (_OtherMeta,), {"type_byte": _type}))


def write(tracks: Iterable[Iterable[Timed]], ticks_per_beat: int) -> bytes:
    """A file of these tracks. Messages of one tick keep their order."""
    file, content = mido.MidiFile(ticks_per_beat=ticks_per_beat), io.BytesIO()
    for events in tracks:
        track, now = file.add_track(), 0
        for tick, message in sorted(events, key=lambda event: event[0]):
            track.append(message.copy())  # With `time=`, mido would check every field again.
            track[-1].time, now = tick - now, tick
    file.save(file=content)
    return content.getvalue()


def parse(content: bytes) -> MidiEvents:
    """Parses a file's bytes. Raises ValueError, with the reason, for what is not MIDI or is cut short."""
    try:
        file = mido.MidiFile(file=io.BytesIO(_PASSED_OVER.sub(b"\xff\1", _reframed(content))), clip=True)
    except (EOFError, OSError, LookupError, meta.KeySignatureError) as error:
        raise ValueError(str(error) or "it is cut short") from error
    rows, tempos, sysex, end = [], {0: _DEFAULT_TEMPO}, [], 0
    ports: dict[int | str, int] = {0: 0}
    for number, track in enumerate(file.tracks):
        tick, port = end if file.type == 2 else 0, 0  # The tracks of format 2 follow each other.
        for message in track:
            tick += message.time
            if event := _event(message):
                rows.append((tick, number, port * CHANNELS + message.channel, *event))
            elif message.type == "set_tempo" and message.tempo:
                tempos[tick] = message.tempo
            elif message.type in ("midi_port", "device_name"):
                port = ports.setdefault(
                    message.port if message.type == "midi_port" else message.name, len(ports)
                )
            elif message.type == "sysex":
                sysex.append((port, bytes(message.data)))
        end = max(end, tick)
    events = np.array(rows, EVENT)
    events = events[np.argsort(events["tick"], kind="stable")]
    drums = _drum_channels(events, len(ports), sysex)
    return MidiEvents(events, end, _clock(file.ticks_per_beat, tempos).seconds, drums)


def _reframed(content: bytes) -> bytes:
    """The header and the tracks alone, with true counts and lengths, which players do not depend on."""
    header, *chunks = content.partition(b"MThd")[2].split(b"MTrk")
    if len(header) < 10:
        raise ValueError("no MThd header")
    if not chunks or (len(chunks) < int.from_bytes(header[6:8]) and _END_OF_TRACK not in chunks[-1]):
        raise ValueError("it is cut short")
    tracks = [b"MTrk" + len(events).to_bytes(4) + events for events in _track_events(chunks[: 2**15 - 1])]
    return b"".join([b"MThd\0\0\0\6", header[4:6], len(tracks).to_bytes(2), header[8:10], *tracks])


def _track_events(chunks: list[bytes]) -> Iterator[bytes]:
    for chunk in chunks:
        events, marker, _ = chunk[4:].rpartition(_END_OF_TRACK)
        if not marker and len(chunk) < 4 + int.from_bytes(chunk[:4]):
            raise ValueError("it is cut short")
        yield events + marker or chunk[4 : 4 + int.from_bytes(chunk[:4])]


def _event(message: mido.Message) -> tuple[int, int, int] | None:
    """The kind, number and value of a message that bears on the notes. A note of no velocity is a release."""
    match message.type:
        case "note_on" if message.velocity:
            return NOTE_ON, message.note, message.velocity
        case "note_on" | "note_off":
            return NOTE_OFF, message.note, message.velocity
        case "control_change":
            return CONTROL, message.control, message.value
        case "program_change":
            return PROGRAM, message.program, 0
        case "pitchwheel":
            return BEND, 0, message.pitch
    return None


def _clock(division: int, tempos: dict[int, int]) -> Clock:
    if not (resolution := division % 256 if division < 0 else division):
        raise ValueError("its header gives no unit of time")
    if division < 0:  # SMPTE time counts ticks in a frame, and ignores the tempo.
        frames = -(division // 256)
        return Clock(np.zeros(1, int), np.array([1e6 / (29.97 if frames == 29 else frames)]), resolution)
    changes, microseconds = np.array(sorted(tempos.items())).T
    return Clock(changes, microseconds, resolution)


def _drum_channels(events: Events, ports: int, sysex: list[tuple[int, bytes]]) -> frozenset[int]:
    """Channel 10 of each port, and those that GS, XG or General MIDI 2 messages turn into drums."""
    drums = {port * CHANNELS + 9 for port in range(ports)}
    banks = events[(events["kind"] == CONTROL) & (events["number"] == 0)]
    for port, message in sysex:
        if part := _GS_RHYTHM_PART.match(message):
            channel = port * CHANNELS + _GS_PART_CHANNELS[part[1][0] & 0x0F]
            drums = drums | {channel} if part[2][0] else drums - {channel}
        for switch, bank in _DRUM_BANKS:
            if re.match(switch, message, re.DOTALL):
                drums.update(banks["channel"][banks["value"] == bank].tolist())
    return frozenset(drums)
