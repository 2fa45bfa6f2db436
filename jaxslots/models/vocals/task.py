"""Trains the network that takes out the singing voice."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.data.singing.mixtures import SingingCrops
from jaxslots.devices.batchwise import batchwise
from jaxslots.dsp.spectrogram import istft, stft, to_db
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Arrays, Variables
from jaxslots.models.built_in_task import BuiltInTask
from jaxslots.models.vocals import networks, tokens
from jaxslots.models.vocals.inference import VOCALS, VocalsModel
from jaxslots.models.vocals.networks import PitchOdds, Predictions
from jaxslots.models.vocals.tokens import FFT_SIZE, HOP
from jaxslots.training.task import Evaluator, Loss

if TYPE_CHECKING:
    from jaxslots.data.singing.sung_songs import SingingBuilder

_TRAINING_CROPS, _HELD_OUT_CROPS = 2**26, 256
# An error counts only down to this share of the mixture's power, or crops with no voice would count far too much.
_QUIET = 8e-3
_PITCH_WEIGHT, _MAGNITUDE_WEIGHT = 2.0, 8.0
_PITCH_DEVIATION = 0.22  # Semitones, of the Gaussian target.


class VocalsTask(BuiltInTask[VocalsModel], name="vocals"):
    """Trains on voices over backing, with the voice's stem and pitch as labels."""

    architecture = VOCALS

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        self.samples = networks.crop_samples(config.data.crop_seconds)
        self.open: Callable[[str], SingingBuilder] = functools.cache(
            lambda split: cast("SingingBuilder", catalogue.open_dataset(config.data, split))
        )

    def prepare(self) -> str:
        self.open("validation")
        if not len(self.examples("train")):
            raise JaxslotsError("the train split has no readable song with a voice stem; see data.held_out")
        return self.prepare_split("train")

    def prepare_split(self, split: str) -> str:
        return self.open(split).fingerprint

    def example_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        shapes = {"voice": self.samples, "backing": self.samples, "pitch": self.samples // HOP}
        return {name: jax.ShapeDtypeStruct((size,), np.float32) for name, size in shapes.items()}

    def examples(self, split: str) -> Sequence[Mapping[str, np.ndarray]]:
        if split != "train":
            return SingingCrops(self.open(split).songs, self.samples, _HELD_OUT_CROPS)
        return SingingCrops(self.open(split).songs, self.samples, _TRAINING_CROPS, **self.config.augment)

    def split_size(self, split: str) -> int:
        return len(self.open(split).songs)

    def _measure(self, variables: Variables, batch: Arrays) -> Arrays:
        def measure(variables: Variables, voice: Array, backing: Array, pitch: Array) -> Arrays:
            scale = jax.lax.rsqrt(jnp.mean((voice + backing) ** 2, 1, keepdims=True) + 1e-20)
            predictions = cast(Predictions, self.network.apply(variables, (voice + backing) * scale))
            return _measures(predictions, voice * scale, pitch)

        return batchwise(measure, batch["voice"], batch["backing"], batch["pitch"], shared=(variables,))

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        terms = self._measure(variables, batch)["losses"]
        return Loss(sum(terms.values(), jnp.zeros(())), terms)

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        measures = self._measure(variables, batch)
        return {"loss": sum(measures["losses"].values()), **measures["losses"], **measures["scores"]}

    def evaluate(self, run: Evaluator, split: str) -> dict[str, float]:
        """Whole songs; but during training, crops."""
        if not run.in_training:
            from jaxslots.models.vocals import scores

            return scores.evaluate(self.model_of(run), self.open(split).songs, split, run.limit)
        if not len(self.examples(split)):
            return {}
        means = {name: float(values.mean()) for name, values in run(self.score, split).items()}
        ratio = (means.pop("power") + 1e-8) / (means.pop("error") + 1e-8)
        return means | {"crop_sdr": float(10 * np.log10(ratio))}


def _measures(
    predictions: Predictions, voice: Float[Array, "batch samples"], pitch: Float[Array, "batch frames"]
) -> Arrays:
    """The terms of the loss, and scores, for a mixture of unit power."""
    found = tokens.to_bins(predictions.mask) * predictions.spectrum
    # The last samples lie under too few frames to be synthesised well.
    error = jnp.mean((istft(found, HOP, voice.shape[1] - HOP) - voice[:, :-HOP]) ** 2, 1)
    # The error's power says little of the treble, and of what is left where the voice rests. Roots of magnitudes do.
    roots = [
        jnp.sqrt(jnp.sqrt((its.real**2 + its.imag**2) / FFT_SIZE + 1e-5))
        for its in (found, stft(voice, FFT_SIZE, HOP, pitch.shape[1]))
    ]
    losses = {
        "separation": to_db(1 + error / _QUIET),
        "magnitude": _MAGNITUDE_WEIGHT * jnp.sqrt(jnp.mean((roots[0] - roots[1]) ** 2, (1, 2)) + 1e-4),
        "pitch": _PITCH_WEIGHT * _pitch_loss(jnp.stack(predictions.pitch_odds).mean(0), pitch),
    }
    likeliest, voiced = networks.likeliest_pitch(predictions.pitch_odds[-1])
    right = jnp.where(pitch > 0, (voiced > 0.5) & (jnp.abs(likeliest - pitch) <= 1), voiced <= 0.5)
    scores = {"error": error, "power": jnp.mean(voice**2, 1), "crop_frame_accuracy": right.mean(1)}
    return {"losses": losses, "scores": scores}


def _pitch_loss(odds: PitchOdds, pitch: Float[Array, "batch frames"]) -> Float[Array, " batch"]:
    """Cross-entropy. A pitch outside the network's range counts as the nearest within it."""
    distance = (
        tokens.PITCHES - pitch.clip(tokens.PITCHES[0], tokens.PITCHES[-1])[..., None]
    ) / _PITCH_DEVIATION
    target = jnp.exp(-0.5 * jnp.minimum(distance**2, 40))
    sung = (target * odds[..., :-1]).sum(-1) / target.sum(-1)
    return -jnp.where(pitch > 0, sung, odds[..., -1]).mean(1)
