"""Notes to a MIDI file, with one named track for each instrument."""

import io

import mido
import numpy as np

from jaxslots.errors import JaxslotsError
from jaxslots.music import note_table
from jaxslots.music.instruments import CLASS_PROGRAMS, DRUMS, INSTRUMENTS
from jaxslots.music.note_table import NoteTable
from jaxslots.music.tempo_map import TICKS_PER_BEAT, TempoMap

SIGNATURE = "Transcribed by jaxslots"
TEMPOS = (10, 1000)

_DRUM_CHANNEL = 9
_CHANNELS = [channel for channel in range(16) if channel != _DRUM_CHANNEL]


def check_tempo(tempo: float) -> None:
    """Raises JaxslotsError for a tempo, in beats a minute, outside TEMPOS."""
    if not TEMPOS[0] <= tempo <= TEMPOS[1]:
        raise JaxslotsError(
            f"the tempo must be from {TEMPOS[0]} to {TEMPOS[1]} beats a minute, not {tempo:g}"
        )


def to_midi(notes: NoteTable, tempo: float | TempoMap) -> bytes:
    """`tempo`, in beats a minute, sets the grid that an editor shows. The notes keep their times in seconds."""
    if not isinstance(tempo, TempoMap):
        check_tempo(tempo)
        tempo = TempoMap(np.array([mido.bpm2tempo(tempo)]))
    header = [mido.MetaMessage("text", text=SIGNATURE), *tempo.messages()]
    tracks, notes = [mido.MidiTrack(header)], note_table.end_at_next_onset(notes)
    pitched = [instrument for instrument in np.unique(notes["instrument"]).tolist() if instrument != DRUMS]
    channels = {instrument: _CHANNELS[i % len(_CHANNELS)] for i, instrument in enumerate(pitched)}
    for instrument in np.unique(notes["instrument"]).tolist():
        channel = channels.get(instrument, _DRUM_CHANNEL)
        shared = list(channels.values()).count(channel) > 1
        own = notes[notes["instrument"] == instrument]
        tracks.append(_track(own, instrument, channel, shared, tempo))
    content = io.BytesIO()
    mido.MidiFile(ticks_per_beat=TICKS_PER_BEAT, tracks=tracks).save(file=content)
    return content.getvalue()


def _track(notes: NoteTable, instrument: int, channel: int, shared: bool, grid: TempoMap) -> mido.MidiTrack:
    """Beyond fifteen instruments, channels are shared. There every note chooses its program anew."""
    name = INSTRUMENTS[instrument]
    program = mido.Message("program_change", channel=channel, program=CLASS_PROGRAMS[name][0] % 128)
    starts, stops = grid.ticks(notes["onset"]), grid.ticks(notes["offset"])
    pitches = notes["pitch"].tolist()
    events = [*zip(starts.tolist(), notes["velocity"].tolist(), pitches, strict=True)]
    events += [
        (stop, 0, pitch) for stop, pitch in zip(np.maximum(stops, starts + 1).tolist(), pitches, strict=True)
    ]
    track, now = mido.MidiTrack([mido.MetaMessage("track_name", name=name), program]), 0
    for tick, velocity, pitch in sorted(events):
        if shared and velocity:
            track.append(program.copy(time=tick - now))
            now = tick
        kind = "note_on" if velocity else "note_off"
        track.append(mido.Message(kind, channel=channel, note=pitch, velocity=velocity, time=tick - now))
        now = tick
    return track
