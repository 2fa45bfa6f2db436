"""A piano performance, and its stored form: a song whose "instruments" are its sounds, notes and pedal."""

import dataclasses
import functools

import numpy as np

from jaxslots.data.songs.song import Song, StoredSongs, Stretch
from jaxslots.music import keyboard, note_table
from jaxslots.music.note_table import NoteTable
from jaxslots.music.parts import Part
from jaxslots.music.synthesis.waves import Wave

SOUND, CANONICAL, _PEDALLED, _KEYS, _PRESSES = range(5)
USUAL_VELOCITY = 64  # At which notes are played whose labels give none.

# The pedalled notes, the keys and the presses, or None where they are unknown.
Labels = list[NoteTable | None]


@dataclasses.dataclass(frozen=True)
class Performance:
    """Its labels may have either kind of offsets, or both."""

    name: str
    sound: Wave
    pedalled: NoteTable | None  # A note lasts until both its key and the sustain pedal have let go.
    keys: NoteTable | None  # A note ends when its key comes up.
    canonical: Wave | None = None  # The same notes on the canonical piano.
    presses: NoteTable | None = None  # Of the sustain pedal, as `keyboard.presses` gives them.

    @classmethod
    def of_part(cls, name: str, sound: Wave, part: Part) -> "Performance":
        """With every label that the part of one piano gives."""
        return cls(name, sound, keyboard.pedalled(part), part.keys, presses=keyboard.presses(part))

    def notes(self, pedal: bool) -> NoteTable:
        """With the offsets that are asked for, if the labels have them."""
        first, second = (self.pedalled, self.keys) if pedal else (self.keys, self.pedalled)
        return next(notes for notes in (first, second) if notes is not None)

    @property
    def has_velocities(self) -> bool:
        """Labels without them give every note 0."""
        return bool(self.notes(False)["velocity"].any())

    def as_song(self, rate: int) -> Song:
        """Each sound is brought to unit power."""
        sounds = {SOUND: self.sound, CANONICAL: self.canonical}
        stems = {i: unit_power(sound) for i, sound in sounds.items() if sound is not None}
        kinds = {_PEDALLED: self.pedalled, _KEYS: self.keys}
        if self.presses is not None:
            # A row of no velocity tells a pedal that is not used from an unknown one.
            kinds[_PRESSES] = note_table.join([note_table.table(0, 0, 0, 0), self.presses])
        notes = note_table.join(_marked(notes, i) for i, notes in kinds.items() if notes is not None)
        return Song(self.name, stems, notes, rate)


def unit_power(sound: Wave) -> Wave:
    """The sound scaled to a mean square of 1. Silence is returned as it is."""
    power = np.mean(np.square(sound, dtype=np.float64)) if len(sound) else 0
    return (sound / np.sqrt(power)).astype(np.float32) if power else sound


def _marked(notes: NoteTable, kind: int) -> NoteTable:
    notes = notes.copy()
    notes["instrument"] = kind
    return notes


class Performances:
    """A prepared split of piano pieces, each of which is read as a `Performance`.

    If it is `loosely_labelled`, as a user's recordings may be from a score, what never changes in a piece's labels
    is unknown: a pedal that is never pressed, with the offsets that it would give, and one velocity for all notes.
    """

    def __init__(self, songs: StoredSongs, loosely_labelled: bool = False) -> None:
        self.songs, self.rate, self.lengths = songs, songs.rate, [info.samples for info in songs.infos]
        self._loosely_labelled = loosely_labelled
        self._unknown = functools.cache(self._find_unknown)

    def __len__(self) -> int:
        return len(self.songs)

    def gives(self, label: str) -> bool:
        """Whether any piece's "pedal" or "velocity" is known."""
        return any(label not in self._unknown(number) for number in range(len(self)))

    def _find_unknown(self, number: int) -> set[str]:
        pedal = _PRESSES in self.songs.infos[number].instruments
        if not self._loosely_labelled:
            return set() if pedal else {"pedal"}
        notes = self.songs.stretch(number, 0, self.lengths[number]).notes()
        is_press = notes["instrument"] == _PRESSES
        known = {
            "pedal": notes["velocity"][is_press].any(),
            "velocity": len(np.unique(notes["velocity"][~is_press])) > 1,
        }
        return {name for name, is_known in known.items() if not is_known}

    def labels(self, number: int, stretch: Stretch) -> Labels:
        """Those of a stretch of that piece."""
        notes = stretch.notes()
        known, unknown = {*self.songs.infos[number].instruments}, self._unknown(number)
        if _PRESSES in known and "pedal" in unknown:
            known -= {_PEDALLED, _PRESSES}
        is_press = notes["instrument"] == _PRESSES
        kinds = np.where(is_press & (notes["velocity"] == 0), -1, notes["instrument"])
        notes["instrument"] = 0
        if "velocity" in unknown:
            notes["velocity"][~is_press] = 0
        return [notes[kinds == kind] if kind in known else None for kind in (_PEDALLED, _KEYS, _PRESSES)]

    def read(self, number: int) -> Performance:
        """A whole piece."""
        info = self.songs.infos[number]
        whole = self.songs.stretch(number, 0, info.samples)
        sounds, (pedalled, keys, presses) = whole.pcm(), self.labels(number, whole)

        def sound(stem: int) -> Wave:
            pcm = sounds[stem][0] if stem in sounds else np.zeros(info.samples, np.int16)
            return pcm * np.float32(2**-15) / np.float32(info.gain)

        canonical = sound(CANONICAL) if CANONICAL in info.instruments else None
        return Performance(info.name, sound(SOUND), pedalled, keys, canonical, presses)
