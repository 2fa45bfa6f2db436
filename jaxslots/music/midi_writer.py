"""Notes to a MIDI file, with one named track for each instrument."""

import functools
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
    tracks = [[(0, mido.MetaMessage("text", text=SIGNATURE)), *grid.messages(keys)]]
    notes = note_table.end_at_next_onset(notes)
    instruments = np.unique(notes["instrument"]).tolist()
    pitched = [instrument for instrument in instruments if instrument != DRUMS]
    for instrument in instruments:
        port, channel, shared = 0, _DRUM_CHANNEL, False
        if instrument != DRUMS:
            port, place = divmod(pitched.index(instrument), len(_CHANNELS))
            channel, shared = _CHANNELS[place], place + len(_CHANNELS) < len(pitched)
        own, pedal = (table[table["instrument"] == instrument] for table in (notes, presses))
        name, bends = INSTRUMENTS[instrument], wheel(own, contours)
        program = mido.Message("program_change", channel=channel, program=CLASS_PROGRAMS[name][0] % 128)
        ports = [mido.MetaMessage("midi_port", port=port)] * (len(pitched) > len(_CHANNELS))
        track = [(0, message) for message in (mido.MetaMessage("track_name", name=name), *ports, program)]
        track += _wheel_moves(bends, channel, grid) if len(bends) else []
        # If another port has a channel of this number, each note chooses its program anew, for players with one port.
        tracks.append(track + _played(own, pedal, channel, grid, [program] * shared))
    return midi.write(tracks, TICKS_PER_BEAT)


def _played(
    notes: NoteTable, presses: NoteTable, channel: int, grid: TempoMap, before_each: list[mido.Message]
) -> list[midi.Timed]:
    """Within a tick, the pedal moves between the releases and the strikes."""
    message, releases, pedal, strikes = functools.partial(mido.Message, channel=channel), [], [], []
    starts, stops = (grid.ticks(notes[end]).tolist() for end in ("onset", "offset"))
    for start, stop, (pitch, velocity) in zip(
        starts, stops, notes[["pitch", "velocity"]].tolist(), strict=True
    ):
        strikes += [(start, its) for its in (*before_each, message("note_on", note=pitch, velocity=velocity))]
        releases.append((max(stop, start + 1), message("note_off", note=pitch, velocity=0)))
    down, up = (message("control_change", control=SUSTAIN, value=value) for value in (127, 0))
    for start, stop in zip(*(grid.ticks(presses[end]).tolist() for end in ("onset", "offset")), strict=True):
        pedal += [(start, down), (stop, up)] * (start < stop)
    return releases + pedal + strikes


def _wheel_moves(bends: Float[np.ndarray, "events 2"], channel: int, grid: TempoMap) -> list[midi.Timed]:
    """Controllers that set the wheel's range and then choose no parameter, and its moves."""
    reach, ticks = int(np.clip(np.ceil(np.abs(bends[:, 1]).max()), *_BEND_RANGES)), grid.ticks(bends[:, 0])
    last = np.diff(ticks, append=ticks[-1] + 1) > 0
    ticks, values = ticks[last], np.rint(bends[last, 1] / reach * 8192).clip(-8192, 8191).astype(int)
    moves = np.c_[ticks, values][np.diff(values, prepend=0) != 0].tolist()
    settings = (101, 0), (100, 0), (6, reach), (38, 0), (101, 127), (100, 127)
    return [
        *((0, mido.Message("control_change", channel=channel, control=c, value=v)) for c, v in settings),
        *((tick, mido.Message("pitchwheel", channel=channel, pitch=value)) for tick, value in moves),
    ]
