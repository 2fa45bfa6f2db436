"""Chord data sets. An example only names rows of a note bank; the sound is mixed on the device."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
from tensorflow_datasets.core.hashing import Hasher

from jaxslots.data.builder import Identity, Metadata, PreparedDataset, Settings, Shard
from jaxslots.data.chords import chord_lists
from jaxslots.data.chords.chord_lists import Splits
from jaxslots.data.manifests import Request
from jaxslots.data.pipeline import Example
from jaxslots.data.splits import SPLITS
from jaxslots.errors import JaxslotsError
from jaxslots.io import files
from jaxslots.music.bank import FLUIDR3, NoteBank

PADDING = -1

_BANK_FILES = ("notes.flac", "notes.json")


class ChordBuilder(PreparedDataset):
    """Each example is `notes`: rows of `bank`, padded with -1 to `most_notes`. All splits are built together."""

    copied_whole = True
    most_notes: ClassVar[int]

    def __init_subclass__(cls) -> None:
        cls.arrays = {"notes": (cls.most_notes, np.int32)}
        super().__init_subclass__()

    @functools.cached_property
    def bank(self) -> NoteBank:
        """By default, the one in the data set's folder."""
        return NoteBank.load(self.folder)

    def companions(self, request: Request) -> list[str]:
        return [f"{self.name}/{self.folder_name}/{self.VERSION}/{name}" for name in _BANK_FILES]

    def check_record(self, record: Example) -> None:
        if not all(PADDING <= row < len(self.bank.pitch) for row in record["notes"].tolist()):
            raise ValueError(f"a note in its {self.name} is not in the bank")

    def voicings(self, split: str) -> Sequence[Sequence[int]]:
        """The rows of each chord of a split."""
        raise NotImplementedError

    def shards(self) -> dict[str, list[Shard]]:
        return {split: [functools.partial(self._shard, split)] for split in SPLITS}

    def _shard(self, split: str, metadata: Metadata) -> Iterator[Example]:
        """Shuffled as TFDS shuffles, since a score of the first few should be of all kinds."""
        chords = self.voicings(split)
        for number in sorted(range(len(chords)), key=Hasher(split).hash_key):
            padding = [PADDING] * (self.most_notes - len(chords[number]))
            yield {"notes": np.array([*chords[number], *padding], np.int32)}


class PaperChords(ChordBuilder):
    """The base of the MusicSlots paper's data sets: a fixed list of chords, played from a note bank."""

    most_notes = 4
    # How many ways of giving a chord's notes to instruments to keep. 0: the first instrument plays alone.
    stem_settings: ClassVar[int]
    kept = ("_bank_copy",)
    settings: ClassVar[tuple[str, ...]] = ("bank",)

    def find(self, split: str, data: Settings) -> Identity:
        self._bank_source, self.bank = data.bank, NoteBank.load(data.bank or FLUIDR3)
        self._bank_copy = f"banks/{self.bank.fingerprint[:16]}" if data.bank else ""
        self._splits = self.chords(data)
        if empty := [name for name, chords in self._splits.items() if not chords]:
            raise JaxslotsError(f"{data.path}: too few chords to fill the {empty[0]} split")
        notes = zip(self.bank.pitch.tolist(), self.bank.instrument.tolist(), strict=True)
        self._rows = {note: row for row, note in enumerate(notes)}
        self._instruments = range(len(self.bank.instruments) if self.stem_settings else 1)
        pitches = {pitch for chords in self._splits.values() for chord in chords for pitch in chord}
        for pitch, instrument in sorted({*itertools.product(pitches, self._instruments)} - {*self._rows})[:1]:
            raise JaxslotsError(f"the note bank has no {self.bank.instruments[instrument]} at pitch {pitch}")
        return {"bank": self.bank.fingerprint, "chords": self._splits}

    def chords(self, data: Settings) -> Splits:
        raise NotImplementedError

    def prepare(self) -> None:
        """Also copies a bank of the user's own beside the data, for hosts that lack it."""
        super().prepare()
        for name in _BANK_FILES if self._bank_copy else ():
            if not (copy := self.root / self._bank_copy / name).exists():
                with contextlib.suppress(OSError):  # Prepared data may be read-only.
                    files.write_bytes(copy, (files.resolve(self._bank_source) / name).read_bytes())

    def companions(self, request: Request) -> list[str]:
        return [f"{self._bank_copy}/{name}" for name in _BANK_FILES if self._bank_copy]

    @functools.cached_property
    def bank(self) -> NoteBank:
        """Of a data set that was reopened. `find` sets it otherwise."""
        return NoteBank.load(self.root / self._bank_copy if self._bank_copy else FLUIDR3)

    def voicings(self, split: str) -> list[list[int]]:
        voiced = []
        for chord in self._splits[split]:
            ways = itertools.product(*([(pitch, its) for its in self._instruments] for pitch in chord))
            chosen = sorted(ways, key=chord_lists.stable_hash)[: self.stem_settings or 1]
            voiced += [[self._rows[note] for note in notes] for notes in chosen]
        return voiced


class JsbSingle(PaperChords):
    """The chords of Bach's chorales, on the piano."""

    settings = ("bank", "path", "download")
    stem_settings = 0
    counts: ClassVar = chord_lists.JSB_COUNTS

    def chords(self, data: Settings) -> Splits:
        return chord_lists.split_chords(chord_lists.jsb_chords(data.path, data.download), self.counts)


class JsbMulti(JsbSingle):
    """The chords of Bach's chorales, each in nine mixtures of instruments."""

    stem_settings = 9
    counts: ClassVar = chord_lists.JSB_MULTI_COUNTS


class JazznetSingle(PaperChords):
    """JazzNet's chords on the piano: dyads and triads to train on, tetrads to test on."""

    stem_settings = 0

    def chords(self, data: Settings) -> Splits:
        return chord_lists.split_chords(chord_lists.jazznet_chords(), chord_lists.JAZZNET_COUNTS)


class JazznetMulti(JazznetSingle):
    """JazzNet's chords in every mixture of three instruments."""

    stem_settings = 81


class JazznetTiny(JazznetSingle):
    """One JazzNet chord in twenty, each in three mixtures of instruments."""

    stem_settings = 3

    def chords(self, data: Settings) -> Splits:
        return {name: chords[::20] for name, chords in super().chords(data).items()}
