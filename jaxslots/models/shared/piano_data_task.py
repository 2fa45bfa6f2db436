"""What the tasks of `piano` and `demix` share: their data and its augmentation."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.data.piano.performance import Performances
from jaxslots.data.piano.piano_crops import PianoFormat, RandomCrops, Snippets
from jaxslots.data.songs.song import evenly_spaced
from jaxslots.devices.batchwise import batchwise
from jaxslots.dsp import augmentation
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Arrays
from jaxslots.models.built_in_task import BuiltInTask, FamilyModel

if TYPE_CHECKING:
    from jaxslots.data.piano.piano_builder import PianoBuilder


class PianoDataTask(BuiltInTask[FamilyModel]):
    """Reads crops of piano performances. A subclass sets `rate` and `format`."""

    rate: int
    format: PianoFormat

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        self._open: Callable[..., PianoBuilder] = functools.cache(self._builder)
        self._pieces = functools.cache(lambda its: Performances(its.songs, its.name == "own_piano"))

    def _builder(self, split: str, **changes: Any) -> "PianoBuilder":
        data = {"canonical": "", "pedal": True, **self.config.data, **changes}
        return cast("PianoBuilder", catalogue.open_dataset(data, split, self.rate))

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

    def prepare(self) -> str:
        self.prepare_split("validation")
        return self.prepare_split("train")

    def prepare_split(self, split: str) -> str:
        return " ".join(builder.fingerprint for builder in self._builders(split))

    def split_size(self, split: str) -> int:
        return sum(len(builder.songs) for builder in self._builders(split))

    def example_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        return {name: jax.ShapeDtypeStruct(*array) for name, array in self.format.arrays().items()}

    def examples(self, split: str) -> Sequence[Mapping[str, np.ndarray]]:
        if split != "train":
            return Snippets(self.pieces(split), self.format)
        share, retune = self.config.data.midi_share, self.config.augment.get("retune", False)
        sets = self.training_sets()
        # The tiny share keeps a lone collection in use whatever the setting.
        return RandomCrops([*zip(sets, (1 - share + 1e-9, share + 1e-9), strict=False)], self.format, retune)

    def constants(self) -> Arrays:
        return augmentation.solo_tables(self.format.samples) if self.config.augment.rooms else {}

    def augment(
        self, sound: Float[Array, "batch samples"], constants: Arrays, keys: Key[Array, " batch"]
    ) -> Float[Array, "batch samples"]:
        """A batch of crops in random rooms, with noise, if `augment.rooms` is set."""
        if not self.config.augment.rooms:
            return sound
        return batchwise(jax.vmap(augmentation.augment_solo, (None, 0, 0)), sound, keys, shared=(constants,))
