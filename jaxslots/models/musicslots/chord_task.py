"""What the family's tasks share: chords mixed on the device from a bank of notes."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.errors import check_choice
from jaxslots.models.musicslots.network import Chord
from jaxslots.music.bank import MEL
from jaxslots.training.config import check_not_negative, flatten
from jaxslots.training.task import Arrays, Task, Variables

if TYPE_CHECKING:
    from jaxslots.data.chords.chord_builder import ChordBuilder


class Labels(NamedTuple):
    present: Bool[Array, "batch notes"]  # False for padding.
    pitch: Int[Array, "batch notes"]
    instrument: Int[Array, "batch notes"]


def note_waveforms(batch: Arrays, constants: Arrays) -> Float[Array, "batch notes samples"]:
    """Silence where a chord has fewer notes."""
    return constants["waveforms"][batch["notes"]] * (batch["notes"] >= 0)[..., None]


def mix(batch: Arrays, constants: Arrays) -> Chord:
    waveform = note_waveforms(batch, constants).sum(1)
    return Chord(MEL(waveform), waveform)


def labels(batch: Arrays, constants: Arrays) -> Labels:
    rows = batch["notes"]
    return Labels(rows >= 0, constants["pitch"][rows], constants["instrument"][rows])


class ChordTask(Task):
    """`network(chord, keys)` must work."""

    network: nn.Module

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        check_not_negative(config, *flatten(config))
        check_choice("data.name", config.data.name, catalogue.CHORD_DATASETS)
        # Records are a few bytes, and decoding one takes far longer than keeping it.
        self._split = functools.cache(lambda name: _Remembered(self.dataset.split(name)))

    @classmethod
    def default_config(cls) -> ConfigDict:
        config = super().default_config()
        config.data.update(
            name="jazznet_multi", bank="", download=False, soundfonts=(), synthetic_notes=2000, chords=200_000
        )
        return config

    @functools.cached_property
    def dataset(self) -> "ChordBuilder":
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

    def init(self, key: Key[Array, ""]) -> Variables:
        return dict(self.network.init(key, Chord(jnp.zeros((1, MEL.bands, MEL.frames))), key[None]))


class _Remembered(Sequence):
    def __init__(self, examples: Sequence[Mapping[str, np.ndarray]]) -> None:
        self._length, self._get = len(examples), functools.cache(examples.__getitem__)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Mapping[str, np.ndarray]:  # type: ignore[override]
        return self._get(range(self._length)[index])
