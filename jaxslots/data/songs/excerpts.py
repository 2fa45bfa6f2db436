"""Random stretches of songs, from their stored stems or from their scores."""

import functools
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.data.songs.score import COLUMNS, INSTRUMENT, KEY, OFFSET, PART, PITCH, Events, Score
from jaxslots.data.songs.song import StoredSongs
from jaxslots.data.tape import Crop, Tape
from jaxslots.dsp import sampler
from jaxslots.io.audio import RATE
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUM_PROGRAM, INSTRUMENTS, NO_INSTRUMENT, PROGRAM_CLASS
from jaxslots.music.synthesis import rendition

if TYPE_CHECKING:
    from jaxslots.data.songs.midi_scores import MidiScores

_TRIES = 8  # To find a crop in which something is played.
_KEPT_SCORES = 2048  # As decoded.
_CLASSES = PROGRAM_CLASS[np.arange(2 * DRUM_PROGRAM).clip(0, DRUM_PROGRAM)].tolist()


class Excerpt(NamedTuple):
    """It has `tracks` if it is stored, and `programs` and `curves` if the step is to play its notes."""

    playing: list[int]  # Instrument classes.
    in_song: Sequence[int]
    notes: Events | None
    has_stems: bool
    tracks: dict[int, Crop]  # By class.
    programs: list[int]  # Of each part.
    curves: Float[np.ndarray, "2 parts blocks"] = np.zeros((2, 0, 0), np.float16)

    def only(self, instruments: Collection[int]) -> "Excerpt":
        """With the other instruments silent."""
        if all(its in instruments for its in (*self.in_song, *self.tracks)):
            return self
        is_kept = np.zeros(len(INSTRUMENTS), bool)
        is_kept[list(instruments)] = True
        return self._replace(
            playing=[its for its in self.playing if its in instruments],
            notes=None if self.notes is None else self.notes[is_kept[self.notes[:, INSTRUMENT].astype(int)]],
            tracks={its: crop for its, crop in self.tracks.items() if its in instruments},
        )

    def joined(self, guests: "Excerpt") -> "Excerpt":
        """With the players of another, which has other instruments and is of the same kind."""
        notes = self.notes
        if notes is not None and guests.notes is not None:
            notes = np.concatenate([notes, guests.notes])
            notes[len(notes) - len(guests.notes) :, PART] += len(self.programs)
        return self._replace(
            playing=self.playing + guests.playing,
            notes=notes,
            tracks=self.tracks | guests.tracks,
            programs=self.programs + guests.programs,
            curves=np.concatenate([self.curves, guests.curves], 1),
        )


def _labelled(notes: Events) -> list[int]:
    """The classes of the notes that are more than a dying release."""
    return np.flatnonzero(np.bincount(notes[notes[:, OFFSET] > 0, INSTRUMENT].astype(int))).tolist()


class StoredExcerpts:
    """Of rendered or recorded songs. They are the same whether or not the `tape` is resident."""

    def __init__(self, songs: StoredSongs, samples: int, resident_mb: float = 0) -> None:
        self._songs, self._samples, self.tape = songs, samples, Tape([songs], samples, resident_mb)
        self.instruments: Sequence[Sequence[int]] = [info.instruments for info in songs.infos]

    def draw(self, rng: np.random.Generator, number: int) -> Excerpt:
        info = self._songs.infos[number]
        for _ in range(_TRIES):
            start = int(rng.integers(max(info.samples - self._samples, 0) + 1))
            stretch = self._songs.stretch(number, start, self._samples, with_sound=not self.tape.resident)
            crops = self.tape.crops(number, start) if self.tape.resident else stretch.pcm()
            tracks, table = {its: crops[its] for its in sorted(stretch.sources() & {*crops})}, stretch.notes()
            notes = np.zeros((len(table), COLUMNS), np.float32)
            notes[:, : len(note_table.FIELDS)] = note_table.events(table, len(table), len(note_table.FIELDS))
            if playing := _labelled(notes) if info.has_notes else sorted({*tracks} - {NO_INSTRUMENT}):
                break
        return Excerpt(
            playing, info.instruments, notes if info.has_notes else None, info.has_stems, tracks, []
        )


class ScoreExcerpts:
    """Of scores. For training, each is transposed, and some of its parts go to other instruments."""

    def __init__(self, scores: "MidiScores", split: str, samples: int) -> None:
        records, self.instruments = scores.scores(split)
        self._seconds, self._varied = samples / RATE, split == "train"
        self._read = functools.lru_cache(_KEPT_SCORES)(lambda number: Score(records[number]))
        if self._varied and len(records) <= _KEPT_SCORES:  # So that the first steps do not wait.
            list(map(self._read, range(len(records))))
        self._centres = (np.arange(0, samples, sampler.BLOCK) + sampler.BLOCK // 2) * 1000 // RATE

    def draw(self, rng: np.random.Generator, number: int) -> Excerpt:
        score = self._read(number)
        start = score.start(rng.random(), rng.random(), self._seconds)
        notes, programs = score.events(start, self._seconds), score.programs
        transposition = int(rng.integers(-3, 5)) if self._varied else 0
        if self._varied:
            recast = functools.partial(rendition.recast, rng, transposition=transposition)
            changes = {program: recast(program, *pitches) for program, pitches in score.ranges.items()}
            programs = [changes[program] for program in programs]
        classes, part = [_CLASSES[program] for program in programs], notes[:, PART].astype(int)
        is_active = np.bincount(part, minlength=len(programs)) > 0
        active = np.flatnonzero(is_active).tolist()
        moves = np.array([transposition * (program < DRUM_PROGRAM) for program in programs])[part]
        notes[:, PITCH] += moves
        notes[:, KEY] += moves
        notes[:, INSTRUMENT], notes[:, PART] = np.array(classes)[part], is_active.cumsum()[part] - 1
        curves = score.curves(active, self._centres + round(1000 * start))
        return Excerpt(
            _labelled(notes), sorted({*classes}), notes, True, {}, [programs[n] for n in active], curves
        )
