"""What the tasks of `piano` and `demix` share: their data and its augmentation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from jaxtyping import Array, Key
from ml_collections import ConfigDict

from jaxslots.data import catalogue, sample_banks
from jaxslots.data.piano import piano_playback
from jaxslots.data.piano.performance import Performances
from jaxslots.data.piano.piano_crops import PianoCrops, PianoFormat, RandomCrops, Snippets
from jaxslots.data.songs.song import evenly_spaced
from jaxslots.dsp.sampler import Bank
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Arrays
from jaxslots.models.built_in_task import FamilyModel
from jaxslots.models.shared.crops_task import CropsTask
from jaxslots.music.sample_bank import SampleBank

if TYPE_CHECKING:
    from jaxslots.data.piano.piano_builder import PianoBuilder

_PROGRAMS = (0, 1, 3)  # Grand, bright and honky-tonk.


class PianoDataTask(CropsTask[FamilyModel]):
    """Reads crops of piano performances. A subclass sets `format`."""

    format: PianoFormat

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        self._open: Callable[..., PianoBuilder] = functools.cache(self._builder)
        self._pieces = functools.cache(lambda its: Performances(its.songs, its.name == "own_piano"))

    def _builder(self, split: str, **changes: Any) -> "PianoBuilder":
        data = {"canonical": "", "pedal": True, **self.config.data, **changes}
        return cast("PianoBuilder", catalogue.open_dataset(data, split, self.format.rate))

    def _builders(self, split: str) -> list["PianoBuilder"]:
        """The data set; and beside recordings to train on, the MIDI files of `data.midi_paths`."""
        data = self.config.data
        if split != "train" or not data.midi_paths or data.name == "piano_midi":
            return [self._open(split)]
        path, *others = data.midi_paths
        avoided = data.avoid_path or (data.path if data.name == "maps" else "")
        midi = {"path": path, "midi_paths": tuple(others), "held_out": (0, 0), "avoid_path": avoided}
        return [self._open(split), self._open(split, name="piano_midi", **midi)]

    def pieces(self, split: str) -> Performances:
        """The whole performances of a split."""
        return self._pieces(self._open(split))

    def training_sets(self) -> list[Performances]:
        """Those that crops are drawn from: the data set, and perhaps MIDI files beside it."""
        return [self._pieces(builder) for builder in self._builders("train")]

    def chosen(self, split: str, limit: int) -> list[int]:
        """The numbers of the pieces to score: `limit` of them, evenly spaced, or all if that is 0."""
        if not (count := len(self.pieces(split))):
            raise JaxslotsError(f"the {split} split has no pieces")
        return evenly_spaced(count, limit)

    @functools.cached_property
    def _pianos(self) -> Bank:
        bank = SampleBank.load(catalogue.bank_folder(self.config.data))
        if not (pianos := [patch for patch in bank.patches if patch.program in _PROGRAMS]):
            raise JaxslotsError(f"data.bank: {self.config.data.bank} has no piano")
        return SampleBank(bank.rate, pianos).on_device(self.format.rate)

    def prepare(self) -> str:
        data, rate = self.config.data, self.format.rate
        bank = (
            sample_banks.Sources(catalogue.bank_folder(data), (), (), rate).name if data.synthesised else ""
        )
        return super().prepare() + bank

    def prepare_split(self, split: str) -> str:
        return " ".join(builder.fingerprint for builder in self._builders(split))

    def split_size(self, split: str) -> int:
        return sum(len(builder.songs) for builder in self._builders(split))

    def crops(self, split: str) -> PianoCrops:
        return self._training_crops() if split == "train" else Snippets(self.pieces(split), self._held_out)

    @property
    def _held_out(self) -> PianoFormat:
        return dataclasses.replace(self.format, retuned=False)

    def _training_crops(self) -> PianoCrops:
        data = self.config.data
        # The tiny share keeps a lone collection in use whatever the setting.
        shares = zip(self.training_sets(), (1 - data.midi_share + 1e-9, data.midi_share + 1e-9), strict=False)
        return RandomCrops([*shares], self.format, data.resident_mb)

    def tables(self) -> Arrays:
        rooms = (
            piano_playback.tables(self.format.rate, self.format.samples) if self.config.augment.rooms else {}
        )
        return {**rooms, "bank": self._pianos} if self.tape and self.config.data.synthesised else rooms

    def play_example(self, constants: Arrays, example: Arrays, key: Key[Array, ""] | None) -> Arrays:
        form = self._held_out if key is None else self.format
        return piano_playback.play(constants, example, key, form, self.config.data.synthesised)
