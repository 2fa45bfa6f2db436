"""MIDI files, read as the parts that a player would play."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import symusic
from jaxtyping import Float

from jaxslots import files
from jaxslots.errors import JaxslotsError, first_line
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUM_PROGRAM, PROGRAM_CLASS
from jaxslots.music.note_table import NoteTable

MOST_BYTES, MOST_EVENTS, MOST_SECONDS = 16 << 20, 2_000_000, 6 * 3600
SUSTAIN = 64
# Modulation, volume, expression and the pedals. The rest place the sound, or are one maker's own.
_PLAYED_CONTROLS = (1, 7, 11, SUSTAIN, 66, 67)
_SHORTEST_SECONDS = 0.01
_BEND_SETTLES_SECONDS = 0.15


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
        settled = notes["onset"] + np.minimum((notes["offset"] - notes["onset"]) / 2, _BEND_SETTLES_SECONDS)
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
    return note_table.end_at_next_strike(note_table.merge_unisons(notes, _SHORTEST_SECONDS))


def read_parts(path: Path) -> list[Part]:
    content = files.read_bytes(path, MOST_BYTES, "a MIDI file")
    try:
        score = _parse(content)
    except (RuntimeError, ValueError, IndexError, MemoryError) as error:
        raise JaxslotsError(f"{path}: not a readable MIDI file ({first_line(error)})") from error
    events = sum(
        2 * len(track.notes) + len(track.controls) + len(track.pitch_bends) for track in score.tracks
    )
    if events > MOST_EVENTS:
        raise JaxslotsError(f"{path}: {events:,} events, over the limit of {MOST_EVENTS:,}")
    parts = [part for part in map(_part, score.tracks) if len(part.keys)]
    if any(not 0 <= part.keys["onset"].min() <= part.keys["offset"].max() <= MOST_SECONDS for part in parts):
        raise JaxslotsError(f"{path}: it has notes past the limit of {MOST_SECONDS // 3600} hours")
    return parts


def _parse(content: bytes) -> Any:
    if (start := content.find(b"MThd", 0, 256)) < 0:  # RIFF and MacBinary put a header before it.
        raise ValueError("no MThd header")
    content = content[start:]
    read: Callable[[bytes], Any] = symusic.Score.from_midi
    if content[12] < 0x80:
        return read(content).to("second")
    # SMPTE time counts ticks in a frame and ignores tempo. As ticks in a beat, that is a beat for each frame.
    frames = 256 - content[12]
    score = read(content[:12] + b"\0" + content[13:])
    score.tempos.clear()
    score.tempos.append(symusic.Tempo(0, 60 * (29.97 if frames == 29 else frames)))
    return score.to("second")


def _part(track: Any) -> Part:
    notes, changes, wheel = track.notes.numpy(), track.controls.numpy(), track.pitch_bends.numpy()
    onset = notes["time"].astype(float)
    keys = note_table.table(
        onset, onset + np.maximum(notes["duration"], _SHORTEST_SECONDS), notes["pitch"], notes["velocity"]
    )
    controls = np.stack([changes["time"], changes["number"], changes["value"]], 1).astype(float)
    controls = controls[np.argsort(controls[:, 0], kind="stable")]
    bends = np.stack([wheel["time"], wheel["value"] / 8192 * _bend_range(controls)], 1)
    return Part(
        program=DRUM_PROGRAM if track.is_drum else track.program % 128,
        keys=note_table.join([keys[keys["pitch"] >= 0]]),
        controls=controls[np.isin(controls[:, 1], _PLAYED_CONTROLS)],
        bends=bends[np.argsort(bends[:, 0], kind="stable")],
        kit=track.program if track.is_drum else 0,
    )


def _bend_range(controls: Float[np.ndarray, "events 3"]) -> float:
    """In semitones: the last data entry (6) made while registered parameter 0 (101 and 100) was chosen."""
    chosen: dict[float, float] = {}
    semitones = 2.0
    for _, number, value in controls[np.isin(controls[:, 1], (6, 98, 99, 100, 101))]:
        if number in (100, 101):
            chosen[number] = value
        elif number != 6:
            chosen.clear()
        elif chosen == {100: 0, 101: 0}:
            semitones = min(value, 24.0)
    return semitones
