"""What `vocals` and `stems` share: their songs, and the mixing of them in the step."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.data.singing import production
from jaxslots.data.singing.mixtures import MixFormat, Mixtures
from jaxslots.data.singing.production import Stems
from jaxslots.devices.batchwise import batchwise
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Arrays, Variables
from jaxslots.io.audio import RATE
from jaxslots.models.built_in_task import FamilyModel
from jaxslots.models.shared.crops_task import CropsTask, Keys, summed
from jaxslots.models.vocals import networks, tokens
from jaxslots.models.vocals.networks import PitchOdds
from jaxslots.training.task import Loss

if TYPE_CHECKING:
    from jaxslots.data.singing.sung_songs import SingingBuilder

_TRAINING_CROPS, _HELD_OUT_CROPS = 2**26, 256
_PITCH_DEVIATION = 0.22  # Semitones, of the Gaussian target.


class MixturesTask(CropsTask[FamilyModel]):
    """A subclass gives `measure_stems`."""

    crop_sdrs: ClassVar[Sequence[str]]  # The names of its stems' scores.

    def __init__(self, config: ConfigDict, rate: int, channels: int, hop: int, split: bool) -> None:
        super().__init__(config)
        samples = networks.crop_samples(config.data.crop_seconds, hop)
        self.format = MixFormat(rate, channels, samples, hop, split, config.augment.remix)
        self._held_out = dataclasses.replace(self.format, remix=False)
        self.open: Callable[[str], SingingBuilder] = functools.cache(
            lambda split: cast(
                "SingingBuilder", catalogue.open_dataset(config.data, split, *[rate] * (rate != RATE))
            )
        )

    @abc.abstractmethod
    def measure_stems(self, variables: Variables, stems: Stems, batch: Arrays) -> tuple[Arrays, Arrays]:
        """The terms of the loss, and scores, among them each stem's "error" and "power"."""

    def prepare(self) -> str:
        if not len(self.examples("train")):
            raise JaxslotsError(
                "training needs a song with a voice stem, and the train split has none; see data.held_out"
            )
        return super().prepare()

    def prepare_split(self, split: str) -> str:
        return self.open(split).fingerprint

    def crops(self, split: str) -> Mixtures:
        if split != "train":
            return Mixtures(self.open(split).songs, self._held_out, _HELD_OUT_CROPS)
        return Mixtures(self.open(split).songs, self.format, _TRAINING_CROPS, self.config.data.resident_mb)

    def split_size(self, split: str) -> int:
        return len(self.open(split).songs)

    def tables(self) -> Arrays:
        return production.tables(self.format) if self.format.remix and self.config.augment.produced else {}

    def play_example(self, constants: Arrays, example: Arrays, key: Key[Array, ""] | None) -> Stems:
        if key is None or not self.format.remix:
            return production.as_recorded(constants, example, self._held_out)
        settings = self.config.augment
        return production.produce(constants, example, key, self.format, settings.produced, settings.voice_db)

    def measure(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Keys
    ) -> tuple[Loss, Arrays]:
        stems = self.play(batch, constants, keys)
        terms, scores = batchwise(self.measure_stems, stems, batch, shared=(variables,))
        return summed(terms), {"scores": scores}

    def crop_scores(self, kept: Arrays) -> dict[str, float]:
        """Means over crops, and each stem's power over its error's in decibels."""
        means = {name: values.mean(0) for name, values in kept["scores"].items()}
        for name, power, error in zip(self.crop_sdrs, means.pop("power"), means.pop("error"), strict=True):
            means |= {name: 10 * np.log10(power / (error + 1e-8))} if power else {}
        return {name: float(mean) for name, mean in means.items()}


def pitch_loss(stages: Sequence[PitchOdds], pitch: Float[Array, "batch frames"]) -> Float[Array, " batch"]:
    """The stages' mean cross-entropy. A pitch outside the network's range counts as the nearest within it."""
    odds, known = jnp.stack(stages).mean(0), pitch.clip(tokens.PITCHES[0], tokens.PITCHES[-1])
    target = jnp.exp(-0.5 * jnp.minimum(((tokens.PITCHES - known[..., None]) / _PITCH_DEVIATION) ** 2, 40))
    sung = (target * odds[..., :-1]).sum(-1) / target.sum(-1)
    return -jnp.where(pitch > 0, sung, odds[..., -1]).mean(1)
