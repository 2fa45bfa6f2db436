"""Notes to a MIDI file, with one named track for each instrument."""

from collections.abc import Sequence

import mido
import numpy as np
from jaxtyping import Float

from jaxslots.io import midi
from jaxslots.music import note_table
from jaxslots.music.annotations import Span
from jaxslots.music.contours import Contour, wheel
from jaxslots.music.instruments import CLASS_PROGRAMS, DRUMS, INSTRUMENTS
from jaxslots.music.note_table import NoteTable
from jaxslots.music.parts import SUSTAIN
from jaxslots.music.tempo_map import TICKS_PER_BEAT, TempoMap

SIGNATURE = "Transcribed by jaxslots"

_DRUM_CHANNEL = 9
_CHANNELS = [channel for channel in range(16) if channel != _DRUM_CHANNEL]
_BEND_RANGES = (2, 24)  # In semitones: General MIDI's default, and the most that players take.
# In place of a velocity. Within a tick the wheel moves first, and the pedal between the releases and the strikes.
_WHEEL, _PEDAL = -1, 0.5


def to_midi(
    notes: NoteTable,
    tempo: float | TempoMap,
    contours: Sequence[Contour] = (),
    presses: NoteTable = note_table.EMPTY,
    keys: Sequence[Span] = (),
) -> bytes:
    """`tempo`, in beats a minute, sets the grid that an editor shows. The notes keep their times in seconds.

    `contours` are written as pitch bends, `presses` as the sustain pedal of their instrument, and `keys` as key
    signatures. Beyond fifteen pitched instruments, tracks go to a further port.
    """
    grid = tempo if isinstance(tempo, TempoMap) else TempoMap.steady(tempo)
    tracks = [[mido.MetaMessage("text", text=SIGNATURE), *grid.messages(keys)]]
    notes = note_table.end_at_next_onset(notes)
    instruments = np.unique(notes["instrument"]).tolist()
    pitched = [instrument for instrument in instruments if instrument != DRUMS]
    for instrument in instruments:
        port, channel, shared = 0, _DRUM_CHANNEL, False
        if instrument != DRUMS:
            port, place = divmod(pitched.index(instrument), len(_CHANNELS))
            channel, shared = _CHANNELS[place], place + len(_CHANNELS) < len(pitched)
        own, pedal = (table[table["instrument"] == instrument] for table in (notes, presses))
        heading = [mido.MetaMessage("track_name", name=INSTRUMENTS[instrument])]
        heading += [mido.MetaMessage("midi_port", port=port)] * (len(pitched) > len(_CHANNELS))
        tracks.append(heading + _track(own, instrument, channel, shared, grid, contours, pedal))
    return midi.write(tracks, TICKS_PER_BEAT)


def _track(
    notes: NoteTable,
    instrument: int,
    channel: int,
    shared: bool,
    grid: TempoMap,
    contours: Sequence[Contour],
    presses: NoteTable,
) -> list[mido.Message]:
    """If another port has a channel of this number, each note chooses its program anew, for players with one port."""
    name = INSTRUMENTS[instrument]
    program = mido.Message("program_change", channel=channel, program=CLASS_PROGRAMS[name][0] % 128)
    starts, stops = grid.ticks(notes["onset"]), grid.ticks(notes["offset"])
    pitches = notes["pitch"].tolist()
    events = [*zip(starts.tolist(), notes["velocity"].tolist(), pitches, strict=True)]
    events += [
        (stop, 0, pitch) for stop, pitch in zip(np.maximum(stops, starts + 1).tolist(), pitches, strict=True)
    ]
    track, now = [program], 0
    if len(bends := wheel(notes, (c for c in contours if c.instrument == instrument))):
        reach = int(np.clip(np.ceil(np.abs(bends[:, 1]).max()), *_BEND_RANGES))
        track += [mido.Message("control_change", channel=channel, control=c, value=v) for c, v in _rpn(reach)]
        events += [(tick, _WHEEL, value) for tick, value in _wheel_moves(bends, reach, grid)]
    downs, ups = grid.ticks(presses["onset"]).tolist(), grid.ticks(presses["offset"]).tolist()
    for down, up in zip(downs, ups, strict=True):
        events += [(down, _PEDAL, 127), (up, _PEDAL, 0)] * (down < up)
    for tick, velocity, pitch in sorted(events):
        if shared and velocity >= 1:
            track.append(program.copy(time=tick - now))
            now = tick
        if velocity == _WHEEL:
            track.append(mido.Message("pitchwheel", channel=channel, pitch=pitch, time=tick - now))
        elif velocity == _PEDAL:
            track.append(
                mido.Message("control_change", channel=channel, control=SUSTAIN, value=pitch, time=tick - now)
            )
        else:
            kind = "note_on" if velocity else "note_off"
            track.append(mido.Message(kind, channel=channel, note=pitch, velocity=velocity, time=tick - now))
        now = tick
    return track


def _rpn(semitones: int) -> list[tuple[int, int]]:
    """The controllers and values that set the wheel's range, and then choose no parameter."""
    return [(101, 0), (100, 0), (6, semitones), (38, 0), (101, 127), (100, 127)]


def _wheel_moves(bends: Float[np.ndarray, "events 2"], reach: int, grid: TempoMap) -> list[tuple[int, int]]:
    """Ticks and positions of a wheel whose range is `reach` semitones."""
    ticks = grid.ticks(bends[:, 0])
    last = np.diff(ticks, append=ticks[-1] + 1) > 0
    ticks, values = ticks[last], np.rint(bends[last, 1] / reach * 8192).clip(-8192, 8191).astype(int)
    moves = np.diff(values, prepend=0) != 0
    return list(zip(ticks[moves].tolist(), values[moves].tolist(), strict=True))
