"""Any folder of MIDI files as note events, with a bank from which the step plays them."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from jaxslots.data import report, sample_banks, sources
from jaxslots.data.builder import Identity, Metadata, PreparedDataset, Settings, Shard, in_shards
from jaxslots.data.manifests import Request
from jaxslots.data.pipeline import Example
from jaxslots.data.songs import score, toy_songs
from jaxslots.data.splits import SPLITS, toy_seeds
from jaxslots.errors import JaxslotsError
from jaxslots.music import sample_bank
from jaxslots.music.instruments import DRUM_PROGRAM, INSTRUMENTS, PROGRAM_CLASS
from jaxslots.music.parts import Part, read_parts
from jaxslots.music.sample_bank import SampleBank

_SHARD_SONGS = 256


class MidiScores(PreparedDataset):
    """MIDI files as the sampler's events. All splits are built together, and are those of `midi_songs`."""

    settings: ClassVar[tuple[str, ...]] = ("path", "extra_paths", "held_out", "pedal", *sample_banks.SETTINGS)
    kept: ClassVar[tuple[str, ...]] = ("_bank",)
    arrays: ClassVar = {"parts": (None, np.int32), "notes": (None, np.uint8), "changes": (None, np.uint8)}
    copied_whole = True

    def find(self, split: str, data: Settings) -> Identity:
        splits = sources.midi_splits((data.path, *data.extra_paths), data.held_out)
        self._items: Mapping[str, Sequence[Any]] = splits
        self._sounds = sample_banks.Sources(data.bank, data.soundfonts, data.note_paths, self.rate)
        self._bank, self._pedal = self._sounds.name, data.pedal
        ordered = sorted((file.stem, file, split) for split in splits for file in splits[split])
        songs = [(split, name, sources.quick_digest(file)) for name, file, split in ordered]
        return {"songs": songs, "bank": self._bank, "pedal": data.pedal}

    def prepare(self) -> None:
        """Data sets share their banks."""
        self._sounds.store(self.root / self._bank_folder)
        super().prepare()

    @property
    def _bank_folder(self) -> str:
        if not re.fullmatch("[0-9a-f]+", str(self._bank)):
            raise JaxslotsError(
                f"{self.root}: the manifest of {self.name} names no bank; run `jaxslots data` again"
            )
        return f"banks/{self._bank}"

    def companions(self, request: Request) -> list[str]:
        return [f"{self._bank_folder}/{name}" for name in sample_bank.FILES]

    def check_restored(self, request: Request, counts: Mapping[str, int]) -> None:
        songs = self.metadata["songs"]
        if counts != {split: sum(song["split"] == split for song in songs) for split in SPLITS}:
            raise ValueError(f"its records of {self.name} are not those of its songs")
        if not all({*song["instruments"]} <= {*range(len(INSTRUMENTS))} for song in songs):
            raise ValueError(f"its {self.name} has an unknown instrument")

    def bank(self) -> SampleBank:
        return SampleBank.load(self.root / self._bank_folder)

    def scores(self, split: str) -> tuple[Sequence[Example], list[list[int]]]:
        """Each song's record, and its instrument classes."""
        instruments = [its["instruments"] for its in self.metadata["songs"] if its["split"] == split]
        return self.split(split) if instruments or split not in SPLITS else (), instruments

    def shards(self) -> dict[str, list[Shard]]:
        return {
            split: in_shards(functools.partial(self._shard, split), items, _SHARD_SONGS)
            for split, items in self._items.items()
        }

    def _shard(self, split: str, items: Sequence[Any], metadata: Metadata) -> Iterator[Example]:
        for item in items:
            with report.skipping():
                if not len((record := score.to_record(self._parts(item), self._pedal))["parts"]):
                    raise JaxslotsError(f"{item}: it has no notes")
                classes = np.unique(PROGRAM_CLASS[record["parts"][::5].clip(0, DRUM_PROGRAM)]).tolist()
                metadata["songs"].append(
                    {"name": Path(str(item)).stem, "split": split, "instruments": classes}
                )
                yield record

    def _parts(self, item: Any) -> Sequence[Part]:
        return read_parts(item)


class ToyScores(MidiScores):
    """The notes of `toy_songs`, with a bank of their made-up sounds."""

    settings, kept = (), ()

    def find(self, split: str, data: Settings) -> Identity:
        self._items, self._pedal = {name: toy_seeds(name) for name in SPLITS}, True
        return {}

    def prepare(self) -> None:
        PreparedDataset.prepare(self)

    def companions(self, request: Request) -> list[str]:
        return []

    def bank(self) -> SampleBank:
        return toy_songs.toy_bank()

    def _parts(self, item: Any) -> Sequence[Part]:
        return toy_songs.toy_parts(item)
