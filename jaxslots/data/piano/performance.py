"""A piano performance, and its stored form: a song whose "instruments" are its sounds, notes and pedal."""

import dataclasses

import numpy as np

from jaxslots.audio.chunking import cut
from jaxslots.data.songs.song import Song, SongInfo, StoredSongs
from jaxslots.music import note_table
from jaxslots.music.note_table import NoteTable
from jaxslots.music.synthesis.sampler import Wave

_SOUND, _CANONICAL, _PEDALLED, _KEYS, _PRESSES = range(5)


@dataclasses.dataclass(frozen=True)
class Performance:
    """Its labels may have either kind of offsets, or both."""

    name: str
    sound: Wave
    pedalled: NoteTable | None  # A note lasts until both its key and the sustain pedal have let go.
    keys: NoteTable | None  # A note ends when its key comes up.
    canonical: Wave | None = None  # The same notes on the canonical piano.
    presses: NoteTable | None = None  # Of the sustain pedal, as `keyboard.presses` gives them.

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
        sounds = {_SOUND: self.sound, _CANONICAL: self.canonical}
        stems = {i: unit_power(sound) for i, sound in sounds.items() if sound is not None}
        kinds = {_PEDALLED: self.pedalled, _KEYS: self.keys}
        if self.presses is not None:
            # A row of no velocity tells a pedal that is not used from an unknown one.
            kinds[_PRESSES] = note_table.join([note_table.table(0, 0, 0, 0), self.presses])
        notes = note_table.join(_marked(notes, i) for i, notes in kinds.items() if notes is not None)
        return Song(self.name, stems, notes, rate)


def as_stored_before(song: Song, stored: SongInfo) -> Song:
    """A performance's song, less its presses if `stored` is from a release that kept none."""
    if _PRESSES in stored.instruments or song.notes is None:
        return song
    return dataclasses.replace(song, notes=song.notes[song.notes["instrument"] != _PRESSES])


def unit_power(sound: Wave) -> Wave:
    """The sound scaled to a mean square of 1. Silence is returned as it is."""
    power = np.mean(np.square(sound, dtype=np.float64)) if len(sound) else 0
    return (sound / np.sqrt(power)).astype(np.float32) if power else sound


def _marked(notes: NoteTable, kind: int) -> NoteTable:
    notes = notes.copy()
    notes["instrument"] = kind
    return notes


class Performances:
    """A prepared split of piano pieces, from which any stretch is read as a `Performance`."""

    def __init__(self, songs: StoredSongs) -> None:
        self._songs, self.rate, self.lengths = songs, songs.rate, [info.samples for info in songs.infos]

    def __len__(self) -> int:
        return len(self._songs)

    @property
    def has_presses(self) -> bool:
        """Whether the pedal of any piece is known."""
        return any(_PRESSES in info.instruments for info in self._songs.infos)

    def read(self, number: int, start: int = 0, length: int | None = None) -> Performance:
        """`length` samples from `start`, with silence before and after the piece; or all of it."""
        info, early = self._songs.infos[number], max(-start, 0)
        length = info.samples if length is None else length
        song = self._songs.read(number, start + early, max(length - early, 1))
        assert song.notes is not None
        notes = note_table.excerpt(song.notes, -early / self.rate, (length - early) / self.rate)

        def sound(stem: int) -> Wave:
            return cut(song.stems.get(stem, np.zeros(0, np.float32)), -early, length) / np.float32(info.gain)

        def labels(kind: int) -> NoteTable | None:
            return _marked(notes[notes["instrument"] == kind], 0) if kind in info.instruments else None

        canonical = sound(_CANONICAL) if _CANONICAL in info.instruments else None
        if (presses := labels(_PRESSES)) is not None:
            presses = presses[presses["velocity"] > 0]
        return Performance(info.name, sound(_SOUND), labels(_PEDALLED), labels(_KEYS), canonical, presses)
