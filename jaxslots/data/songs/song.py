"""A song as stems and notes, and its stored form: a run of blocks."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.data.pipeline import Example
from jaxslots.data.sources import read_stem
from jaxslots.data.tape import Pcm
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import cut
from jaxslots.music import note_table
from jaxslots.music.instruments import NO_INSTRUMENT
from jaxslots.music.note_table import NoteTable

Stems = dict[int, Float[np.ndarray, "samples *channels"]]  # By instrument class.


BLOCK = 2**15
PITCH_HOP = 256  # The samples between the values of a pitch curve.

PEAK = 0.9  # Of every song as it is stored, since the paper's networks depend on the level.


@dataclasses.dataclass(frozen=True)
class SongInfo:
    """What the index holds of a song, so that a crop can be chosen without reading it."""

    name: str
    samples: int
    instruments: tuple[int, ...]
    has_notes: bool
    has_stems: bool
    gain: float = dataclasses.field(default=1.0, compare=False)  # By which it was turned up to be stored.


@dataclasses.dataclass(frozen=True)
class Song:
    """The stems, by instrument class, sum to the mixture. What belongs to no class is under NO_INSTRUMENT."""

    name: str
    stems: Stems
    notes: NoteTable | None
    rate: int = RATE
    # The voice's pitch as a MIDI number, every PITCH_HOP samples, and 0 where it has none. Only some data sets have it.
    pitch: Float[np.ndarray, " frames"] | None = None

    @property
    def mixture(self) -> Float[np.ndarray, "samples *channels"]:
        return np.sum(list(self.stems.values()), 0)

    @property
    def info(self) -> SongInfo:
        separate = set(self.stems) - {NO_INSTRUMENT}
        played = set() if self.notes is None else set(self.notes["instrument"].tolist())
        samples = max(map(len, self.stems.values()), default=0)
        return SongInfo(
            self.name, samples, tuple(sorted(separate | played)), self.notes is not None, bool(separate)
        )


def read_stems(recordings: Sequence[tuple[int, Path]]) -> Stems:
    """Reads each (class, file) in mono at RATE, and gives their `sum_stems`."""
    return sum_stems([(instrument, read_stem(path).mono(RATE)) for instrument, path in recordings])


def sum_stems(sounds: Sequence[tuple[int, Float[np.ndarray, "samples *channels"]]]) -> Stems:
    """Sums the sounds of each class. Short ones are padded with silence."""
    length = max(len(sound) for _, sound in sounds)
    stems = {instrument: np.zeros((length, *sound.shape[1:]), np.float32) for instrument, sound in sounds}
    for instrument, sound in sounds:
        stems[instrument][: len(sound)] += sound
    return stems


def notes_to_record(notes: NoteTable) -> Float[np.ndarray, " fields*notes"]:
    """The columns, end to end."""
    return np.concatenate([notes[name] for name in note_table.FIELDS])


def notes_of_record(record: Example) -> NoteTable:
    """The inverse of `notes_to_record`, for a record's "notes"."""
    return note_table.table(*record["notes"].reshape(len(note_table.FIELDS), -1))


def stored_gain(song: Song) -> float:
    """The factor that brings the loudest of a song's mixture and stems to PEAK."""
    return float(PEAK / max(np.abs(sound).max() for sound in (song.mixture, *song.stems.values())))


def blocks(song: Song) -> Iterator[Example]:
    """Each holds the stems that are not silent in it, and the notes that sound in it."""
    count = -(-song.info.samples // BLOCK)
    scale = stored_gain(song) * 2**15
    stems = np.stack(
        [cut(np.rint(stem * scale).astype(np.int16), 0, count * BLOCK).T for stem in song.stems.values()]
    )
    sources, seconds = np.array(list(song.stems), np.int16), song.info.samples / song.rate
    notes = note_table.join([] if song.notes is None else [song.notes[song.notes["onset"] < seconds]])
    notes["offset"] = notes["offset"].clip(None, seconds)
    for start in range(0, count * BLOCK, BLOCK):
        part = stems[..., start : start + BLOCK]
        audible = part.reshape(len(part), -1).any(1)
        inside = (notes["onset"] < (start + BLOCK) / song.rate) & (notes["offset"] >= start / song.rate)
        record = {
            "stems": part[audible].ravel(),
            "sources": sources[audible],
            "notes": notes_to_record(notes[inside]),
        }
        if song.pitch is not None:
            record["pitch"] = cut(song.pitch.astype(np.float32), start // PITCH_HOP, BLOCK // PITCH_HOP)
        yield record


def evenly_spaced(count: int, limit: int) -> list[int]:
    """Up to `limit` of `count` songs, or all with 0. The first ones would all be of one collection or piano."""
    return np.linspace(0, count - 1, min(limit or count, count)).round().astype(int).tolist()


class Stretch(NamedTuple):
    """Samples of a stored song, which may reach past either of its ends."""

    records: dict[int, Example]  # By their first sample.
    start: int
    length: int
    rate: int
    channels: int

    def sources(self) -> set[int]:
        """The stems that its blocks hold."""
        return {source for record in self.records.values() for source in record["sources"].tolist()}

    def pcm(self) -> dict[int, Pcm]:
        """The stems of `sources`, as they are stored."""
        start, length = self.start, self.length
        stems: dict[int, Pcm] = collections.defaultdict(lambda: np.zeros((self.channels, length), np.int16))
        for at, record in self.records.items():
            low, high = max(start, at), min(start + length, at + BLOCK)
            stored = record["stems"].reshape(-1, self.channels, BLOCK)
            for source, stem in zip(record["sources"].tolist(), stored, strict=True):
                stems[source][:, low - start : high - start] = stem[:, low - at : high - at]
        return dict(stems)

    def notes(self) -> NoteTable:
        """Timed from its start."""
        columns = [np.zeros((len(note_table.FIELDS), 0))]
        for place, (at, record) in enumerate(self.records.items()):
            own = record["notes"].reshape(len(note_table.FIELDS), -1)
            columns.append(own[:, own[0] >= at / self.rate] if place else own)
        notes = note_table.table(*np.concatenate(columns, 1))  # They are stored in order.
        return note_table.excerpt(notes, self.start / self.rate, (self.start + self.length) / self.rate)

    def pitch(self) -> Float[np.ndarray, " frames"] | None:
        """The curve, from the last multiple of PITCH_HOP up to its start."""
        curves = [record["pitch"] for record in self.records.values() if "pitch" in record]
        first, frames = self.start % BLOCK // PITCH_HOP, -(-self.length // PITCH_HOP)
        return cut(np.concatenate(curves), first, frames) if curves else None


class StoredSongs:
    """A prepared split of songs, from which any stretch of any song can be read."""

    def __init__(
        self, infos: Sequence[SongInfo], records: Sequence[Example], rate: int = RATE, channels: int = 1
    ) -> None:
        self.infos, self._records, self.rate, self.channels = infos, records, rate, channels
        self._first = np.cumsum([0, *(-(-info.samples // BLOCK) for info in infos)])
        self._outlines: dict[int, Example] = {}  # Records less their samples.

    def __len__(self) -> int:
        return len(self.infos)

    def samples(self, number: int) -> int:
        return self.infos[number].samples

    def stretch(self, number: int, start: int, length: int, with_sound: bool = True) -> Stretch:
        """Without its sound, it reads no block twice."""
        records, stop = {}, min(start + length, self.infos[number].samples)
        for block in range(max(start, 0) // BLOCK, -(-stop // BLOCK)):
            index = int(self._first[number]) + block
            if with_sound or (record := self._outlines.get(index)) is None:
                record = self._records[index]
                if not with_sound or "pitch" in record:
                    self._outlines[index] = {name: its for name, its in record.items() if name != "stems"}
            records[block * BLOCK] = record
        return Stretch(records, start, length, self.rate, self.channels)

    def pcm(self, number: int, start: int, length: int) -> dict[int, Pcm]:
        return self.stretch(number, start, length).pcm()

    def read(self, number: int, start: int = 0, length: int | None = None) -> Song:
        """`length` samples from `start`, or the whole song. Past its end there is silence."""
        info = self.infos[number]
        stretch = self.stretch(number, start, info.samples - start if length is None else length)
        stored = {source: pcm for source, pcm in stretch.pcm().items() if pcm.any()}
        stored = stored or {NO_INSTRUMENT: np.zeros((self.channels, stretch.length), np.int16)}
        stems = {
            i: (pcm[0] if self.channels == 1 else pcm.T) * np.float32(2**-15) for i, pcm in stored.items()
        }
        return Song(info.name, stems, stretch.notes() if info.has_notes else None, self.rate, stretch.pitch())
