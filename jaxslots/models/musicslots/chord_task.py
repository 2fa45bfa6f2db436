"""What the family's tasks share: chords mixed on the device from a bank of notes."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.inference.model import Arrays
from jaxslots.models.built_in_task import BuiltInTask, FamilyModel
from jaxslots.models.musicslots.base import Chord
from jaxslots.music.bank import MEL

if TYPE_CHECKING:
    from jaxslots.data.chords.chord_builder import ChordBuilder


class Labels(NamedTuple):
    """The true notes of a batch of chords."""

    present: Bool[Array, "batch notes"]  # False for padding.
    pitch: Int[Array, "batch notes"]
    instrument: Int[Array, "batch notes"]


def note_waveforms(batch: Arrays, constants: Arrays) -> Float[Array, "batch notes samples"]:
    """Silence where a chord has fewer notes."""
    return constants["waveforms"][batch["notes"]] * (batch["notes"] >= 0)[..., None]


def mix(batch: Arrays, constants: Arrays) -> Chord:
    """A batch's chords, summed from the bank's notes."""
    waveform = note_waveforms(batch, constants).sum(1)
    return Chord(MEL(waveform), waveform)


def labels(batch: Arrays, constants: Arrays) -> Labels:
    """The pitch and instrument of each note in a batch."""
    rows = batch["notes"]
    return Labels(rows >= 0, constants["pitch"][rows], constants["instrument"][rows])


class ChordTask(BuiltInTask[FamilyModel]):
    """An example is a chord, as rows of the note bank, which the devices hold in `constants`."""

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        # Records are a few bytes, and decoding one takes far longer than keeping it.
        self._split = functools.cache(lambda name: _Remembered(self.dataset.split(name)))

    @functools.cached_property
    def dataset(self) -> "ChordBuilder":
        """The builder of the chords that `config.data` names."""
        return cast("ChordBuilder", catalogue.open_dataset(self.config.data))

    def prepare(self) -> str:
        return self.dataset.fingerprint

    def example_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        return {"notes": jax.ShapeDtypeStruct((self.dataset.most_notes,), np.int32)}

    def examples(self, split: str) -> Sequence[Mapping[str, np.ndarray]]:
        return self._split(split)

    def constants(self) -> Arrays:
        bank = self.dataset.bank
        return {"waveforms": bank.waveforms, "pitch": bank.pitch, "instrument": bank.instrument}


class _Remembered(Sequence):
    def __init__(self, examples: Sequence[Mapping[str, np.ndarray]]) -> None:
        self._length, self._get = len(examples), functools.cache(examples.__getitem__)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Mapping[str, np.ndarray]:  # type: ignore[override]
        return self._get(range(self._length)[index])
