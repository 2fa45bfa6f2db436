"""MIDI files, read as the parts that a player would play."""

import collections
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxslots.errors import JaxslotsError
from jaxslots.io import files
from jaxslots.io.midi import BEND, CHANNELS, CONTROL, NOTE_OFF, NOTE_ON, PROGRAM, Events, MidiEvents, parse
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUM_PROGRAM, PROGRAM_CLASS
from jaxslots.music.note_table import NoteTable

MOST_BYTES, MOST_SECONDS = 8 << 20, 6 * 3600
SUSTAIN = 64
# Modulation, volume, expression and the pedals. The rest place the sound, or are one maker's own.
_PLAYED_CONTROLS = (1, 7, 11, SUSTAIN, 66, 67)
_ALL_NOTES_OFF = (120, 123, 124, 125, 126, 127)
_RESET, _AFTER_RESET = 121, {1: 0, 11: 127, SUSTAIN: 0, 66: 0, 67: 0}
# A data entry sets the parameter that a pair of controllers has chosen: a registered one, or a maker's own.
_DATA_ENTRY, _RPN, _NRPN = 6, (100, 101), (98, 99)
_BEND_RANGE, _COARSE_TUNING, _MOST_SEMITONES = {101: 0, 100: 0}, {101: 0, 100: 2}, 24
_SHORTEST_SECONDS = 0.01
BEND_SETTLES_SECONDS = 0.15  # The wheel at this time after its onset decides the pitch of a long note.


@dataclasses.dataclass(frozen=True)
class Part:
    """What one program plays on one channel of one track."""

    program: int  # DRUM_PROGRAM for the drum channel.
    keys: NoteTable  # As pressed and released.
    controls: Float[np.ndarray, "events 3"]  # Seconds, number and value, in order of time.
    bends: Float[np.ndarray, "events 2"]  # Seconds and semitones.
    kit: int = 0  # The drum channel's own program.

    @property
    def instrument(self) -> int:
        return int(PROGRAM_CLASS[self.program])

    def notes(self, pedal: bool = True) -> NoteTable:
        """The notes as they sound: at their bent pitch and, with `pedal`, until the sustain pedal lets go."""
        notes = self.keys.copy()
        notes["instrument"] = self.instrument
        if self.program == DRUM_PROGRAM:
            return notes
        settled = notes["onset"] + np.minimum((notes["offset"] - notes["onset"]) / 2, BEND_SETTLES_SECONDS)
        bends = np.r_[0.0, self.bends[:, 1]][np.searchsorted(self.bends[:, 0], settled, "right")]
        notes["pitch"] += np.round(bends).astype(notes["pitch"].dtype)
        times, _, values = self.controls[self.controls[:, 1] == SUSTAIN].T
        if pedal and len(notes):
            held = np.r_[False, values >= 64][np.searchsorted(times, notes["offset"], "right")]
            lifts = np.r_[times[values < 64], np.max(times, initial=notes["offset"].max())]
            lifted = lifts[np.searchsorted(lifts[:-1], notes["offset"], "right")]
            notes["offset"] = np.where(held, lifted, notes["offset"])
        return notes

    def moved(self, semitones: int = 0, stretch: float = 1.0) -> "Part":
        """Transposed, and with every time multiplied by `stretch`."""
        keys, controls, bends = self.keys.copy(), self.controls.copy(), self.bends.copy()
        keys["pitch"] += semitones
        for times in (keys["onset"], keys["offset"], controls[:, 0], bends[:, 0]):
            times *= stretch
        keys = keys[(keys["pitch"] >= 0) & (keys["pitch"] < 128)]
        return dataclasses.replace(self, keys=keys, controls=controls, bends=bends)

    def excerpt(self, start: float, stop: float) -> "Part":
        """Timed from `start`, where the keys that are down are struck anew and earlier controls take effect."""
        keys = note_table.excerpt(self.keys, start, stop)
        keys["onset"], keys["offset"] = keys["onset"].clip(0), keys["offset"].clip(None, stop - start)
        controls, bends = (events[events[:, 0] < stop] for events in (self.controls, self.bends))
        for events in (controls, bends):
            events[:, 0] = (events[:, 0] - start).clip(0)
        return dataclasses.replace(self, keys=keys, controls=controls, bends=bends)


def sounding_notes(parts: list[Part], pedal: bool = True) -> NoteTable:
    """The notes of all parts. Parts of one class that double each other give one note."""
    notes = note_table.join(part.notes(pedal) for part in parts)
    return note_table.end_at_next_onset(note_table.merge_unisons(notes, _SHORTEST_SECONDS))


def read_parts(path: Path) -> list[Part]:
    """The parts of a MIDI file that have notes, by track, channel and program.

    As in a player, programs, controllers and bends act on their channel, whichever track holds them.
    Raises JaxslotsError for a file that cannot be read, or that is over a limit.
    """
    content = files.read_bytes(path, MOST_BYTES, "a MIDI file")
    try:
        midi = parse(content)
    except ValueError as error:
        raise JaxslotsError(f"{path}: not a readable MIDI file ({error})") from error
    strikes = midi.events[midi.events["kind"] == NOTE_ON]
    playing = sorted(set(strikes[["track", "channel"]].tolist()))
    out_of_channels = len(playing) > CHANNELS
    parts: list[Part] = []
    for track, channel in playing:
        events = _events_acting_on(track, midi.events[midi.events["channel"] == channel], out_of_channels)
        parts += _parts(midi, events, track, channel in midi.drum_channels)
    if any(part.keys["offset"].max() > MOST_SECONDS for part in parts):
        raise JaxslotsError(f"{path}: it has notes past the limit of {MOST_SECONDS // 3600} hours")
    return parts


def _events_acting_on(track: int, events: Events, out_of_channels: bool) -> Events:
    """Those of a channel's events that act on one track's notes. Within a tick, the track's own come last.

    Tracks that each choose a program at one tick are separate instruments, and do not act on each other, if the
    programs differ or their writer had run out of channels.
    """
    if (events["track"] == track).all():
        return events
    first_programs = {
        owner: (tick, program)
        for owner, tick, program in events[events["kind"] == PROGRAM][["track", "tick", "number"]].tolist()[
            ::-1
        ]
    }
    if track in first_programs:
        own_tick, own_program = first_programs[track]
        playing = set(events["track"][events["kind"] == NOTE_ON].tolist())
        separate = [
            owner
            for owner, (tick, program) in first_programs.items()
            if owner in playing
            and tick == own_tick
            and owner != track
            and (program != own_program or out_of_channels)
        ]
        events = events[~np.isin(events["track"], separate)]
    return events[np.lexsort((events["track"] == track, events["tick"]))]


def _parts(midi: MidiEvents, events: Events, track: int, drums: bool) -> Iterator[Part]:
    """A part for each program under which a track plays on one channel."""
    strikes = np.flatnonzero((events["kind"] == NOTE_ON) & (events["track"] == track))
    onset = midi.seconds(events["tick"][strikes])
    offset = midi.seconds(_release_ticks(events, strikes, track, 0 if drums else midi.end))
    offset = np.maximum(offset, onset + _SHORTEST_SECONDS)
    keys = note_table.table(onset, offset, events["number"][strikes], events["value"][strikes])
    changes = np.flatnonzero(events["kind"] == PROGRAM)
    programs = np.r_[0, events["number"][changes]][np.searchsorted(changes, strikes)]
    controls, bends = _controls(midi, events), _bends(midi, events)
    for program in np.unique(programs).tolist():
        own = note_table.join([keys[programs == program]])
        yield Part(DRUM_PROGRAM if drums else program, own, controls, bends, kit=program if drums else 0)


def _release_ticks(
    events: Events, strikes: Int[np.ndarray, " notes"], track: int, end: int
) -> Int[np.ndarray, " notes"]:
    """When each of a track's notes ends. `strikes` are their places in `events`.

    A track's releases end its notes of that pitch in turn. Where they are too few, a note lasts until its key is
    next released or struck in any track, or else until `end`. "All notes off" ends every note.
    """
    is_note = np.isin(events["kind"], (NOTE_ON, NOTE_OFF))
    own = np.flatnonzero(is_note & (events["track"] == track))
    held: dict[int, collections.deque[int]] = collections.defaultdict(collections.deque)
    releases = np.zeros(len(events), int)
    for place, (tick, kind, pitch) in zip(
        own.tolist(), events[own][["tick", "kind", "number"]].tolist(), strict=True
    ):
        if kind == NOTE_ON:
            held[pitch].append(place)
        elif held[pitch]:
            releases[held[pitch].popleft()] = tick
    for pitch in (pitch for pitch, unreleased in held.items() if unreleased):
        ticks = events["tick"][is_note & (events["number"] == pitch)]
        struck = strikes[events["number"][strikes] == pitch]
        following = np.searchsorted(ticks, events["tick"][struck], "right")
        releases[struck] = np.r_[ticks, end][following]
    stops = np.flatnonzero((events["kind"] == CONTROL) & np.isin(events["number"], _ALL_NOTES_OFF))
    next_stop = np.r_[events["tick"][stops], releases.max()][np.searchsorted(stops, strikes)]
    return np.minimum(releases[strikes], next_stop)


def _controls(midi: MidiEvents, events: Events) -> Float[np.ndarray, "events 3"]:
    changes = events[(events["kind"] == CONTROL) & np.isin(events["number"], (*_PLAYED_CONTROLS, _RESET))]
    rows, values = [], dict(_AFTER_RESET)
    for time, (number, value) in zip(
        midi.seconds(changes["tick"]).tolist(), changes[["number", "value"]].tolist(), strict=True
    ):
        if number == _RESET:
            rows += [(time, *default) for default in _AFTER_RESET.items() if default not in values.items()]
            values = dict(_AFTER_RESET)
        else:
            rows.append((time, number, value))
            values[number] = value
    return np.array(rows, float).reshape(-1, 3)


def _bends(midi: MidiEvents, events: Events) -> Float[np.ndarray, "events 2"]:
    """The wheel, under the bend range that holds at the time, plus the channel's coarse tuning."""
    is_setting = (events["kind"] == CONTROL) & np.isin(events["number"], (_DATA_ENTRY, *_NRPN, *_RPN, _RESET))
    changes = events[is_setting | (events["kind"] == BEND)]
    rows = [(0.0, 0.0)]
    wheel, bend_range, tuning = 0, 2, 0
    parameter: dict[int, int] = {}
    for time, (kind, number, value) in zip(
        midi.seconds(changes["tick"]).tolist(), changes[["kind", "number", "value"]].tolist(), strict=True
    ):
        if kind == BEND:
            wheel = value
        elif number in _RPN:
            parameter[number] = value
        elif number != _DATA_ENTRY:
            parameter.clear()
            wheel = 0 if number == _RESET else wheel
        elif parameter == _BEND_RANGE:
            bend_range = min(value, _MOST_SEMITONES)
        elif parameter == _COARSE_TUNING and abs(value - 64) <= _MOST_SEMITONES:
            tuning = value - 64
        semitones = wheel / 8192 * bend_range + tuning
        if kind == BEND or semitones != rows[-1][1]:
            rows.append((time, semitones))
    return np.array(rows)[1:]
