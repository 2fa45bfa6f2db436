"""What `vocals` and `stems` share: their songs, and the mixing of them in the step."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.data.singing import production
from jaxslots.data.singing.mixtures import MixFormat, Mixtures
from jaxslots.data.singing.production import Stems
from jaxslots.devices.batchwise import batchwise, map_rows
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Arrays, Variables
from jaxslots.io.audio import RATE
from jaxslots.models.built_in_task import BuiltInTask, FamilyModel
from jaxslots.models.vocals import networks, tokens
from jaxslots.models.vocals.networks import PitchOdds
from jaxslots.training.task import Evaluator, Loss

if TYPE_CHECKING:
    from jaxslots.data.singing.sung_songs import SingingBuilder

_TRAINING_CROPS, _HELD_OUT_CROPS = 2**26, 256
_PITCH_DEVIATION = 0.22  # Semitones, of the Gaussian target.


class MixturesTask(BuiltInTask[FamilyModel]):
    """A subclass gives `measure`."""

    def __init__(self, config: ConfigDict, rate: int, channels: int, hop: int, split: bool) -> None:
        super().__init__(config)
        samples = networks.crop_samples(config.data.crop_seconds, hop)
        self.format = MixFormat(rate, channels, samples, hop, split, config.augment.remix)
        self._held_out = dataclasses.replace(self.format, remix=False)
        self._training: Mixtures | None = None
        self.open: Callable[[str], SingingBuilder] = functools.cache(
            lambda split: cast(
                "SingingBuilder", catalogue.open_dataset(config.data, split, *[rate] * (rate != RATE))
            )
        )

    @abc.abstractmethod
    def measure(self, variables: Variables, stems: Stems, batch: Arrays) -> Arrays:
        """Of a batch: the terms of the loss under "losses", and under "scores" each stem's "error" and "power"."""

    def prepare(self) -> str:
        self.open("validation")
        if not len(self.examples("train")):
            raise JaxslotsError(
                "training needs a song with a voice stem, and the train split has none; see data.held_out"
            )
        return self.prepare_split("train")

    def prepare_split(self, split: str) -> str:
        return self.open(split).fingerprint

    def example_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        arrays = self.format.arrays(self._training is not None and self._training.tape.resident)
        return {name: jax.ShapeDtypeStruct(*array) for name, array in arrays.items()}

    def examples(self, split: str) -> Mixtures:
        if split != "train":
            return Mixtures(self.open(split).songs, self._held_out, _HELD_OUT_CROPS)
        if self._training is None:
            self._training = Mixtures(
                self.open(split).songs, self.format, _TRAINING_CROPS, self.config.data.resident_mb
            )
        return self._training

    def split_size(self, split: str) -> int:
        return len(self.open(split).songs)

    def constants(self) -> Arrays:
        tables = production.tables(self.format) if self.format.remix and self.config.augment.produced else {}
        return tables | ({} if self._training is None else self._training.tape.constants())

    def mix(self, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"] | None) -> Stems:
        """The sound of a batch of training examples or, with no keys, of held-out ones."""
        if keys is None or not self.format.remix:
            return jax.vmap(functools.partial(production.as_recorded, constants, form=self._held_out))(batch)
        settings = self.config.augment
        produce = functools.partial(
            production.produce,
            constants,
            form=self.format,
            produced=settings.produced,
            voice_db=settings.voice_db,
        )
        return map_rows(produce, batch, keys)

    def _measure(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"] | None
    ) -> Arrays:
        def measure(variables: Variables, constants: Arrays, batch: Arrays, keys: Array | None) -> Arrays:
            return self.measure(variables, self.mix(batch, constants, keys), batch)

        return batchwise(measure, batch, keys, shared=(variables, constants))

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        terms = self._measure(variables, batch, constants, keys)["losses"]
        return Loss(sum(terms.values(), jnp.zeros(())), terms)

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        measures = self._measure(variables, batch, constants, None)
        return {"loss": sum(measures["losses"].values()), **measures["losses"], **measures["scores"]}

    def crop_scores(self, run: Evaluator, split: str, stems: Sequence[str]) -> dict[str, float]:
        """Means over crops, and under the names of `stems`, each one's power over its error's in decibels."""
        if not len(self.examples(split)):
            return {}
        means = {name: values.mean(0) for name, values in run(self.score, split).items()}
        for name, power, error in zip(stems, means.pop("power"), means.pop("error"), strict=True):
            means |= {name: 10 * np.log10(power / (error + 1e-8))} if power else {}
        return {name: float(mean) for name, mean in means.items()}


def pitch_loss(stages: Sequence[PitchOdds], pitch: Float[Array, "batch frames"]) -> Float[Array, " batch"]:
    """The stages' mean cross-entropy. A pitch outside the network's range counts as the nearest within it."""
    odds, known = jnp.stack(stages).mean(0), pitch.clip(tokens.PITCHES[0], tokens.PITCHES[-1])
    target = jnp.exp(-0.5 * jnp.minimum(((tokens.PITCHES - known[..., None]) / _PITCH_DEVIATION) ** 2, 40))
    sung = (target * odds[..., :-1]).sum(-1) / target.sum(-1)
    return -jnp.where(pitch > 0, sung, odds[..., -1]).mean(1)
