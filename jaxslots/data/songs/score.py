"""A song as the events that the sampler plays, and its stored form."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int, UInt8

from jaxslots.data.pipeline import Example
from jaxslots.errors import parsing
from jaxslots.music.instruments import DRUM_PROGRAM
from jaxslots.music.parts import Part
from jaxslots.music.synthesis import rendition

# The columns of an example's notes. The first five are a note table's, and give the labels.
ONSET, OFFSET, PITCH, VELOCITY, INSTRUMENT, RELEASE, KEY, PART, VIBRATO = range(COLUMNS := 9)
Events = Float[np.ndarray, "notes 9"]

_MODULATION, _VOLUME, _EXPRESSION = 1, 7, 11
_MOST_VIBRATO = 0.5  # Semitones, with the modulation wheel at its top, as in a SoundFont.
_STEP = 16  # Milliseconds between changes of a part's bend and volume.
_OPEN_HI_HAT, _HI_HATS = 46, (42, 44, 46)
_RING, _STROKE, _TAIL = 2.0, 0.05, 0.5  # Seconds: of a drum's sound, of its label, and of a release.
_SPAN = 2**25  # More milliseconds than a song has.


def to_record(parts: Sequence[Part], pedal: bool) -> Example:
    """Whole numbers, part after part and as differences in time, so that a compressor finds the repeats.

    With no notes, it has only empty "parts".
    """
    changes = list(map(_changes, parts))
    notes = [_notes(part, its, pedal) for part, its in zip(parts, changes, strict=True)]
    heads, rows = [], []
    for part, own, its in zip(parts, notes, changes, strict=True):
        if len(own):
            low, high = np.percentile(own[:, 3], (5, 95))
            heads.append((part.program + part.kit % DRUM_PROGRAM, low, high, len(own), len(its)))
            rows.append([np.c_[np.diff(table[:, 0], prepend=0), table[:, 1:]] for table in (own, its)])
    tables = (_planes(np.concatenate(table)) for table in zip(*rows, strict=True))
    return dict(zip(("notes", "changes"), tables, strict=False), parts=np.array(heads, np.int32).ravel())


def _control(part: Part, number: int, default: int, seconds: np.ndarray) -> np.ndarray:
    times, _, values = part.controls[part.controls[:, 1] == number].T
    return np.r_[default, values][np.searchsorted(times, seconds, "right")]


def _changes(part: Part) -> Int[np.ndarray, "changes 3"]:
    """Milliseconds, the bend in cents, and the volume from 0 to 127. The first is at 0."""
    times = np.unique(np.rint(np.r_[0, part.controls[:, 0], part.bends[:, 0]] * (1000 / _STEP))) * _STEP
    seconds = (times[times < _SPAN / 2] + _STEP / 2) / 1000
    bend = np.r_[0, part.bends[:, 1]][np.searchsorted(part.bends[:, 0], seconds, "right")]
    volume = _control(part, _VOLUME, 100, seconds) * _control(part, _EXPRESSION, 127, seconds) / 127
    rows = np.rint(np.c_[times[: len(seconds)], 100 * bend, volume]).astype(int)
    return rows[np.r_[True, np.diff(rows[:, 1:], axis=0).any(1)]]


def _notes(part: Part, changes: Int[np.ndarray, "changes 3"], pedal: bool) -> Int[np.ndarray, "notes 7"]:
    """Milliseconds of the onset, of the sound and by which the label is shorter; key, bend, velocity, modulation."""
    keys, labels = part.keys, part.notes(pedal)
    onset, release = keys["onset"], part.notes()["offset"]
    if part.program == DRUM_PROGRAM:
        closings = np.r_[onset[np.isin(keys["pitch"], _HI_HATS)], np.inf]
        closed = np.where(
            keys["pitch"] == _OPEN_HI_HAT, closings[closings.searchsorted(onset, "right")], np.inf
        )
        release = labels["offset"] = np.minimum(onset + _RING, closed)
    else:  # A key that is struck again lets go of its note.
        rows = np.arange(len(keys))
        order = np.lexsort((rows, keys["pitch"]))
        again = np.diff(keys["pitch"][order]) == 0
        release[order[:-1][again]] = np.minimum(release[order[:-1]], onset[order[1:]])[again]
    start, end, label = (np.rint(1000 * its).astype(int) for its in (onset, release, labels["offset"]))
    first, last = (changes[:, 0].searchsorted(its, "right") for its in (start, end))
    is_muted = np.diff(np.r_[0, np.cumsum(changes[:, 2] > 0)][[first - 1, last]], axis=0)[0] == 0
    modulation = _control(part, _MODULATION, 0, (onset + release) / 2) * (part.program != DRUM_PROGRAM)
    length = np.rint(1000 * (release - onset))
    columns = start, length, (end - label).clip(0), keys["pitch"], labels["pitch"] - keys["pitch"]
    is_played = ~is_muted & (start < _SPAN / 2) & (length > 0)
    if part.program == DRUM_PROGRAM:
        is_played &= np.isin(keys["pitch"], rendition.DRUM_KEYS)
    return np.stack([*columns, keys["velocity"], modulation], 1).astype(int)[is_played]


def _planes(table: Int[np.ndarray, "rows columns"]) -> UInt8[np.ndarray, " bytes"]:
    """Each byte of each column in turn, of which most are all zeros."""
    return np.ascontiguousarray(table, "<i4").view(np.uint8).T.ravel()


def _columns(planes: UInt8[np.ndarray, " bytes"], count: int) -> Int[np.ndarray, "columns rows"]:
    return np.ascontiguousarray(planes.reshape(4 * count, -1).T).view("<i4").T


def _times(
    differences: Int[np.ndarray, " rows"], counts: Int[np.ndarray, " parts"]
) -> Int[np.ndarray, " rows"]:
    totals = np.cumsum(differences, dtype=np.int64)
    return totals - np.repeat(np.r_[0, totals][np.cumsum(counts) - counts], counts)


class Score:
    """A record, from which any stretch can be taken. Each part has a program, and a range of pitches."""

    @parsing("a prepared score is damaged", "prepare it again")
    def __init__(self, record: Example) -> None:
        programs, lows, highs, counts, changes = record["parts"].reshape(-1, 5).T
        self.programs: list[int] = programs.tolist()  # Drum kit k is DRUM_PROGRAM + k.
        self.ranges: dict[int, tuple[int, int]] = {}  # Of each program's parts.
        for program, low, high in zip(self.programs, lows.tolist(), highs.tolist(), strict=True):
            lowest, highest = self.ranges.get(program, (low, high))
            self.ranges[program] = min(low, lowest), max(high, highest)
        onset, length, shorter, key, bend, velocity, modulation = _columns(record["notes"], 7)
        times, cents, volume = _columns(record["changes"], 3)
        is_possible = (programs >= 0) & (programs < 2 * DRUM_PROGRAM) & (counts > 0) & (changes > 0)
        is_whole = (counts.sum(), changes.sum()) == (len(onset), len(times))
        if not (len(onset) and is_whole and is_possible.all()):
            raise ValueError("its parts are not those of its notes")
        onset, part = _times(onset, counts) / 1000, np.repeat(np.arange(len(counts)), counts)
        release = onset + length / 1000
        offset = np.where(programs[part] >= DRUM_PROGRAM, onset + _STROKE, release - shorter / 1000)
        vibrato = modulation * (_MOST_VIBRATO / 127)
        columns = onset, offset, key + bend, velocity, part, release, key, part, vibrato
        self._notes = np.array(columns, np.float32).T[np.argsort(onset, kind="stable")]
        self._onsets = self._notes[:, ONSET].copy()
        self._ends = np.maximum.accumulate(self._notes[:, RELEASE])
        self._changes = _times(times, changes) + _SPAN * np.repeat(np.arange(len(changes)), changes)
        self._curves = np.array([cents / 100, (volume / 127) ** 2], np.float16)

    def start(self, place: float, lead: float, seconds: float) -> float:
        """Of a stretch that has the note at `place`, from 0 to 1, after the share `lead` of its length."""
        start = float(self._onsets[int(place * len(self._onsets))]) - lead * seconds
        return max(min(start, float(self._ends[-1]) + _TAIL - seconds), -_TAIL)

    def events(self, start: float, seconds: float) -> Events:
        """The notes that can be heard in a stretch, timed from its start. INSTRUMENT is left to the caller."""
        since, until = np.float32(start - _TAIL), np.float32(start + seconds)
        notes = self._notes[self._ends.searchsorted(since) : self._onsets.searchsorted(until)]
        notes = notes[notes[:, RELEASE] > since]
        notes[:, :PITCH] -= start
        notes[:, RELEASE] -= start
        return notes

    def curves(
        self, parts: Sequence[int], milliseconds: Int[np.ndarray, " blocks"]
    ) -> Float[np.ndarray, "2 parts blocks"]:
        """The bend in semitones, and the volume as a factor."""
        wanted = _SPAN * np.array(parts, int)[:, None] + np.maximum(milliseconds, 0)
        return self._curves.take(self._changes.searchsorted(wanted, "right") - 1, 1)
