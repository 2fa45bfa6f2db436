"""The events of a Standard MIDI File, parsed as leniently as a player parses them.

mido and symusic refuse files that players accept, such as one with a controller value of 128, and symusic
forgets the channel that ties one track's pedal to another track's notes.
"""

import array
import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

NOTE_OFF, NOTE_ON, CONTROL, PROGRAM, BEND = 0x80, 0x90, 0xB0, 0xC0, 0xE0
CHANNELS = 16

# `channel` counts on through the ports: 16 is the first channel of the second port. `number` is the pitch, the
# controller or the program. `value` is the velocity, the controller's value, or a bend from -8192 to 8191.
EVENT = np.dtype([(name, "i8") for name in ("tick", "track", "channel", "kind", "number", "value")])
Events = Shaped[np.ndarray, " events"]

_DEFAULT_TEMPO = 500_000  # Microseconds in a quarter note.
_META, _TEMPO, _PORT_NAME, _PORT, _END = 0xFF, 0x51, 0x09, 0x21, 0x2F
_END_OF_TRACK = bytes([_META, _END, 0])
# How many data bytes follow each status. Those from 0xF1 on belong on a cable, and stray into files.
_DATA_BYTES = bytes([2] * 0xC0 + [1] * 0x20 + [2] * 0x10 + [0, 1, 2, 1] + [0] * 12)
_GS_RHYTHM_PART = re.compile(rb"\x41.\x42\x12\x40([\x10-\x1f])\x15(.)", re.DOTALL)
_GS_PART_CHANNELS = (9, *range(9), *range(10, CHANNELS))
# The message that switches XG or General MIDI 2 on, and the bank that then holds drum kits.
_DRUM_BANKS = ((rb"\x43.\x4c\x00\x00\x7e\x00", 127), (rb"\x7e.\x09\x03", 120))


class MidiEvents(NamedTuple):
    """A file's channel events in the order of playing, and what is needed to interpret them."""

    events: Events
    end: int  # The tick at which the last track ends.
    tempo_ticks: Int[np.ndarray, " tempos"]  # Rising, from 0.
    tick_seconds: Float[np.ndarray, " tempos"]  # The length of a tick from there on.
    drum_channels: frozenset[int]

    def seconds(self, ticks: Int[np.ndarray, " events"]) -> Float[np.ndarray, " events"]:
        starts = np.r_[0, np.cumsum(np.diff(self.tempo_ticks) * self.tick_seconds[:-1])]
        tempo = np.searchsorted(self.tempo_ticks, ticks, "right") - 1
        return starts[tempo] + (ticks - self.tempo_ticks[tempo]) * self.tick_seconds[tempo]


@dataclasses.dataclass
class _Collected:
    """What the tracks have given so far."""

    events: array.array = dataclasses.field(default_factory=lambda: array.array("q"))
    tempos: dict[int, int] = dataclasses.field(default_factory=lambda: {0: _DEFAULT_TEMPO})
    sysex: list[tuple[int, bytes]] = dataclasses.field(default_factory=list)  # With the port.
    ports: dict[bytes, int] = dataclasses.field(default_factory=lambda: {b"\0": 0})


def parse(content: bytes) -> MidiEvents:
    """Parses a file's bytes. Raises ValueError, with the reason, for what is not MIDI or is cut short."""
    if (start := content.find(b"MThd", 0, 256)) < 0:  # RIFF and MacBinary put a header before it.
        raise ValueError("no MThd header")
    if len(header := content[start + 8 : start + 14]) < 6:
        raise ValueError("it is cut short")
    sequential, declared = header[1] == 2, int.from_bytes(header[2:4])
    tracks = list(_track_chunks(content, start + 14))
    if not tracks or (len(tracks) < declared and not tracks[-1].endswith(_END_OF_TRACK)):
        raise ValueError("it is cut short")
    found, end = _Collected(), 0
    for number, track in enumerate(tracks):
        try:
            end = max(end, _parse_track(track, number, end if sequential else 0, found))
        except IndexError:
            raise ValueError(f"track {number + 1} ends in the middle of an event") from None
    events = np.frombuffer(found.events, EVENT)
    events = _normalised(events[np.argsort(events["tick"], kind="stable")])
    return MidiEvents(events, end, *_tempo_map(header[4:], found.tempos), _drum_channels(events, found))


def _track_chunks(content: bytes, at: int) -> Iterator[bytes]:
    """Skips other chunks and padding. Where a track's length is wrong, its end marker decides."""
    while (at := content.find(b"MTrk", at)) >= 0:
        start = at + 8
        stop = start + int.from_bytes(content[at + 4 : start])
        whole = stop <= len(content)
        if not (
            whole and (content.endswith(_END_OF_TRACK, start, stop) or content.startswith(b"MTrk", stop))
        ):
            following = content.find(b"MTrk", start)
            marker = content.rfind(_END_OF_TRACK, start, following if following >= 0 else None)
            if marker >= 0:
                stop = marker + len(_END_OF_TRACK)
            elif not whole:
                raise ValueError("it is cut short")
        yield content[start:stop]
        at = stop


def _quantity(data: bytes, at: int) -> tuple[int, int]:
    """A variable-length number, and the place after it."""
    value = 0
    for place in range(at, at + 5):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    raise ValueError("a time or a length is damaged")


def _parse_track(data: bytes, track: int, tick: int, found: _Collected) -> int:
    """Adds a track that starts at `tick` to `found`, and returns the tick at which it ends."""
    at = running = port = 0
    add = found.events.extend
    while at < len(data):
        if (wait := data[at]) < 0x80:
            at += 1
        else:
            wait, at = _quantity(data, at)
        tick += wait
        if (status := data[at]) >= 0x80:
            at += 1
        elif not (status := running):
            raise ValueError(f"track {track + 1} has an event of no kind")
        if status < 0xF0:
            running, size = status, _DATA_BYTES[status]
            add(
                (tick, track, port * CHANNELS + (status & 0x0F), status & 0xF0, data[at], data[at + size - 1])
            )
        elif status == _META:
            kind = data[at]
            if kind == _END:
                break
            size, at = _quantity(data, at + 1)
            body = data[at : at + size]
            if kind == _TEMPO and any(body[:3]):
                found.tempos[tick] = int.from_bytes(body[:3])
            elif kind in (_PORT, _PORT_NAME):
                port = found.ports.setdefault(body, len(found.ports))
        elif status in (0xF0, 0xF7):
            size, at = _quantity(data, at)
            found.sysex.append((port, data[at : at + size]))
        else:
            size = _DATA_BYTES[status]
        at += size
    return tick


def _normalised(events: Events) -> Events:
    """Data bytes over 127 are clipped, a bend's two are joined, and a note of no velocity is a release."""
    events = events[np.isin(events["kind"], (NOTE_OFF, NOTE_ON, CONTROL, PROGRAM, BEND))]
    events = events[(events["number"] < 128) | np.isin(events["kind"], (PROGRAM, BEND))]
    for name in ("number", "value"):
        events[name] = events[name].clip(None, 127)
    bends = events["kind"] == BEND
    events["value"][bends] = events["value"][bends] * 128 + events["number"][bends] - 8192
    events["kind"][(events["kind"] == NOTE_ON) & (events["value"] == 0)] = NOTE_OFF
    return events


def _tempo_map(
    division: bytes, tempos: dict[int, int]
) -> tuple[Int[np.ndarray, " tempos"], Float[np.ndarray, " tempos"]]:
    smpte = division[0] >= 0x80
    if not (resolution := division[1] if smpte else int.from_bytes(division)):
        raise ValueError("its header gives no unit of time")
    if smpte:  # It counts ticks in a frame, and ignores the tempo.
        frames = 256 - division[0]
        return np.zeros(1, int), np.array([1 / (resolution * (29.97 if frames == 29 else frames))])
    ticks, microseconds = np.array(sorted(tempos.items())).T
    return ticks, microseconds / 1e6 / resolution


def _drum_channels(events: Events, found: _Collected) -> frozenset[int]:
    """Channel 10 of each port, and those that GS, XG or General MIDI 2 messages turn into drums."""
    drums = {port * CHANNELS + 9 for port in found.ports.values()}
    banks = events[(events["kind"] == CONTROL) & (events["number"] == 0)]
    for port, message in found.sysex:
        if part := _GS_RHYTHM_PART.match(message):
            channel = port * CHANNELS + _GS_PART_CHANNELS[part[1][0] & 0x0F]
            drums = drums | {channel} if part[2][0] else drums - {channel}
        for switch, bank in _DRUM_BANKS:
            if re.match(switch, message, re.DOTALL):
                drums.update(banks["channel"][banks["value"] == bank].tolist())
    return frozenset(drums)
