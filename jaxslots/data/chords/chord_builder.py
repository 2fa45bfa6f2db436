"""Chord data sets. An example only names rows of a note bank; the sound is mixed on the device."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import tensorflow_datasets as tfds

from jaxslots.data.builder import Builder
from jaxslots.data.chords import chord_lists
from jaxslots.data.chords.chord_lists import Splits
from jaxslots.data.pipeline import Example
from jaxslots.errors import JaxslotsError
from jaxslots.io import files
from jaxslots.music.bank import FLUIDR3, NoteBank

PADDING = -1


class ChordBuilder(Builder):
    """Each example is `notes`: rows of `bank`, padded with -1 to `most_notes`."""

    most_notes: ClassVar[int]

    @property
    def bank(self) -> NoteBank:
        raise NotImplementedError

    def features(self) -> dict[str, tfds.features.FeatureConnector]:
        return {"notes": tfds.features.Tensor(shape=(self.most_notes,), dtype=np.int32, encoding="bytes")}

    def example(self, rows: Sequence[int]) -> Example:
        return {"notes": np.array([*rows, *[PADDING] * (self.most_notes - len(rows))], np.int32)}


class PaperChords(ChordBuilder):
    """The base of the MusicSlots paper's data sets: a fixed list of chords, played from a note bank."""

    most_notes = 4
    # How many ways of giving a chord's notes to instruments to keep. 0: the first instrument plays alone.
    stem_settings: ClassVar[int]
    kept = ("_bank_copy",)

    def __init__(
        self, data_dir: files.PathLike, *, bank: str = "", path: str = "", download: bool = False
    ) -> None:
        self._bank_source, self._bank = bank, NoteBank.load(bank or FLUIDR3)
        self._bank_copy = f"banks/{self._bank.fingerprint[:16]}" if bank else ""
        self._splits = self.chords(path, download)
        if empty := [name for name, chords in self._splits.items() if not chords]:
            raise JaxslotsError(f"{path}: too few chords to fill the {empty[0]} split")
        pitches = {pitch for chords in self._splits.values() for chord in chords for pitch in chord}
        for pitch, instrument in itertools.product(sorted(pitches), self._instruments):
            if (pitch, instrument) not in self._rows:
                raise JaxslotsError(
                    f"the note bank has no {self._bank.instruments[instrument]} at pitch {pitch}"
                )
        super().__init__(data_dir, {"bank": self._bank.fingerprint, "chords": self._splits})

    def chords(self, path: str, download: bool) -> Splits:
        raise NotImplementedError

    def prepare(self) -> None:
        """Also copies a bank of the user's own beside the data, for hosts that lack it."""
        super().prepare()
        for name in ("notes.flac", "notes.json") if self._bank_copy else ():
            if not (copy := self.root / self._bank_copy / name).exists():
                with contextlib.suppress(OSError):  # Prepared data may be read-only.
                    files.write_bytes(copy, (files.resolve(self._bank_source) / name).read_bytes())

    @functools.cached_property
    def _bank(self) -> NoteBank:
        """Of a data set that was reopened. The constructor sets it otherwise."""
        return NoteBank.load(self.root / self._bank_copy if self._bank_copy else FLUIDR3)

    @property
    def bank(self) -> NoteBank:
        return self._bank

    @property
    def _instruments(self) -> range:
        return range(len(self._bank.instruments) if self.stem_settings else 1)

    @functools.cached_property
    def _rows(self) -> Mapping[tuple[int, int], int]:
        notes = zip(self._bank.pitch.tolist(), self._bank.instrument.tolist(), strict=True)
        return {note: row for row, note in enumerate(notes)}

    def _split_generators(self, dl_manager: Any) -> dict[str, Iterator[tuple[int, Example]]]:
        return {name: self._generate_examples(self._voiced(chords)) for name, chords in self._splits.items()}

    def _voiced(self, chords: Sequence[chord_lists.Chord]) -> Iterator[Example]:
        for chord in chords:
            ways = [
                tuple(zip(chord, way, strict=True))
                for way in itertools.product(self._instruments, repeat=len(chord))
            ]
            for notes in sorted(ways, key=chord_lists.stable_hash)[: self.stem_settings or 1]:
                yield self.example([self._rows[note] for note in notes])


class JsbSingle(PaperChords):
    """The chords of Bach's chorales, on the piano."""

    stem_settings = 0
    counts: ClassVar = chord_lists.JSB_COUNTS

    def chords(self, path: str, download: bool) -> Splits:
        return chord_lists.split_chords(chord_lists.jsb_chords(path, download), self.counts)


class JsbMulti(JsbSingle):
    """The chords of Bach's chorales, each in nine mixtures of instruments."""

    stem_settings = 9
    counts: ClassVar = chord_lists.JSB_MULTI_COUNTS


class JazznetSingle(PaperChords):
    """JazzNet's chords on the piano: dyads and triads to train on, tetrads to test on."""

    stem_settings = 0

    def __init__(self, data_dir: files.PathLike, *, bank: str = "") -> None:
        super().__init__(data_dir, bank=bank)

    def chords(self, path: str, download: bool) -> Splits:
        return chord_lists.split_chords(chord_lists.jazznet_chords(), chord_lists.JAZZNET_COUNTS)


class JazznetMulti(JazznetSingle):
    """JazzNet's chords in every mixture of three instruments."""

    stem_settings = 81


class JazznetTiny(JazznetSingle):
    """One JazzNet chord in twenty, each in three mixtures of instruments."""

    stem_settings = 3

    def chords(self, path: str, download: bool) -> Splits:
        return {name: chords[::20] for name, chords in super().chords(path, download).items()}
