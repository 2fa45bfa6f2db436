"""Trains either design to take voices apart."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.batchwise import batchwise
from jaxslots.data import catalogue
from jaxslots.data.songs.song import RATE
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.metrics.separation import si_snr
from jaxslots.models.audioslots.base import AudioSlotsNetwork, Losses, matched
from jaxslots.models.audioslots.fast import FastAudioSlots
from jaxslots.models.audioslots.inference import SPEAKERS, SpeechModel
from jaxslots.models.audioslots.paper import BINDINGS, AudioSlots
from jaxslots.nn.matching import match
from jaxslots.training.config import check_not_negative, check_positive, check_range, check_unused, flatten
from jaxslots.training.task import Arrays, Loss, Task, Variables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxslots.data.speech.speech_builder import SpeechBuilder
    from jaxslots.data.speech.voices import Mixtures
    from jaxslots.training.evaluator import Evaluator

_TRAINING_CROPS, _HELD_OUT_CROPS = 2**14, 4  # Of each mixture.
_SECONDS = (0.1, 60)
_UNUSED = {
    "fast": ("model.binding", "model.autoencoder", "model.narrowing", "model.depths"),
    "paper": ("model.width", "model.stages"),
}


class AudioSlotsTask(Task, name="audioslots"):
    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        _check(config)
        self.network = _make_network(config)
        self.samples = self.network.crop_samples(round(config.data.crop_seconds * RATE))
        self.chunk_samples = self.network.crop_samples(
            round(config.eval.window_seconds * RATE) or self.samples
        )
        self.carries = config.eval.carry and config.data.windows > 1  # Only if it has learned to.
        self.open: Callable[[str], SpeechBuilder] = functools.cache(
            lambda split: cast("SpeechBuilder", catalogue.open_dataset(config.data, split))
        )

    @classmethod
    def default_config(cls) -> ConfigDict:
        config = super().default_config()
        config.data.update(name="speakers", held_out=(0.07, 0.1), subset="", sources=2)
        config.data.update(crop_seconds=1.792, windows=2)
        config.augment = {"perturb": True, "pauses": True, "turns": 0.0}
        config.model = {
            "design": "fast",
            **{"width": 64, "stages": 2},
            **{"binding": "transformer", "autoencoder": False, "narrowing": 1, "depths": (3, 4, 6, 3)},
        }
        config.eval.update(mask="soft", oracle=False, stitching="overlap", carry=True)
        config.eval.update(window_seconds=0.0, overlap=0.5)
        return config

    def overlap(self, size: int, stitching: str) -> int:
        """Of windows of `size` samples. The paper's oracle joins chunks that do not overlap."""
        apart = stitching == "oracle" and self.config.model.design == "paper"
        return 0 if apart else int(size * self.config.eval.overlap)

    def mixtures(self, split: str) -> "Mixtures":
        from jaxslots.data.speech.voices import Mixtures

        return Mixtures(self.open(split).songs, self.config.data.sources, split)

    def prepare(self) -> str:
        self.open("validation")  # It may be empty.
        return self.prepare_split("train")

    def prepare_split(self, split: str) -> str:
        self.mixtures(split).require()
        return self.open(split).fingerprint

    def example_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        data = self.config.data
        return {
            "voices": jax.ShapeDtypeStruct((data.windows, data.sources, self.samples), np.float32),
            "noise": jax.ShapeDtypeStruct((data.windows, self.samples), np.float32),
        }

    def examples(self, split: str) -> Sequence[Mapping[str, np.ndarray]]:
        from jaxslots.data.speech.voices import VoiceCrops

        crops = functools.partial(VoiceCrops, self.mixtures(split), self.config.data.windows, self.samples)
        if split != "train":
            return crops(_HELD_OUT_CROPS)
        return crops(_TRAINING_CROPS, training=True, **self.config.augment)

    def split_size(self, split: str) -> int:
        return len(self.open(split).songs)

    def init(self, key: Key[Array, ""]) -> Variables:
        return dict(self.network.init(key, jnp.zeros((1, self.network.crop_samples(RATE // 8)))))

    def _losses(self, variables: Variables, batch: Arrays, train: bool) -> tuple[Losses, Variables]:
        def apply(variables: Variables, voices: Array, noise: Array) -> Any:
            mixture = voices.sum(2) + noise
            return self.network.apply(
                variables, mixture, voices, train, method="losses", mutable="batch_stats"
            )

        if isinstance(self.network, AudioSlots):  # Its batch statistics are those of all devices.
            return apply(variables, batch["voices"], batch["noise"])
        return batchwise(apply, batch["voices"], batch["noise"], shared=(variables,))

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        (terms, _), state = self._losses(variables, batch, train=True)
        return Loss(sum(terms.values(), jnp.zeros(())), terms, state)

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        """Of each example's last window."""
        (terms, masks), _ = self._losses(variables, batch, train=False)
        voices = batch["voices"][:, -1]
        found = self.network.masked(masks[:, -1], voices.sum(1))
        gains = si_snr(voices[:, :, None], found[:, None]) - si_snr(voices, voices.sum(1)[:, None])[..., None]
        order = match(-gains)
        scores = {"loss": sum(terms.values()), **terms, "crop_si_snri": matched(gains, order)}
        return {
            "scores": scores,
            "voices": jnp.stack([voices, jnp.take_along_axis(found, order[..., None], 1)], 1),
        }

    def evaluate(self, run: "Evaluator", split: str) -> dict[str, float]:
        """Whole mixtures; but during training, crops."""
        if not run.in_training:
            from jaxslots.models.audioslots import scores

            return scores.evaluate(self.model(jax.device_get(run.variables)), split, run.limit)
        crops: Any = run(self.score, split)["scores"] if len(self.mixtures(split)) else {}
        return {name: float(values.mean()) for name, values in crops.items()}

    def figures(self, run: "Evaluator") -> Mapping[str, "Figure"]:
        from jaxslots.models.audioslots import figures

        if not len(self.mixtures("validation")):
            return {}
        voices = run(self.score, "validation", 1)["voices"][0]
        true, found = np.abs(jax.jit(self.network.spectrum)(voices))
        return {"voices": figures.against_truth(true, found, self.samples / RATE)}

    def model(self, variables: Variables) -> SpeechModel:
        return SpeechModel(self, variables)


def _check(config: ConfigDict) -> None:
    model, data, scoring = config.model, config.data, config.eval
    check_not_negative(config, *flatten(config))
    check_positive(config, "data.windows", "model.width", "model.stages", "model.narrowing")
    check_choice("data.name", data.name, catalogue.SPEECH_DATASETS)
    check_choice("model.design", model.design, _UNUSED)
    check_choice("model.binding", model.binding, BINDINGS)
    check_choice("eval.mask", scoring.mask, ("soft", "binary"))
    check_choice("eval.stitching", scoring.stitching, ("overlap", "oracle"))
    check_range(config, "data.sources", 2, len(SPEAKERS))
    check_range(config, "data.crop_seconds", *_SECONDS)
    check_range(config, "augment.turns", 0, 1)
    check_range(config, "eval.overlap", 0.05, 0.75)
    if scoring.window_seconds:
        check_range(config, "eval.window_seconds", *_SECONDS)
        if model.design == "paper":
            raise JaxslotsError(
                "the paper's decoder draws only the length that it learned: leave eval.window_seconds at 0"
            )
    if model.width % 2 or 32 % model.narrowing:
        raise JaxslotsError("model.width must be even, and model.narrowing 1, 2, 4, 8, 16 or 32")
    if len(model.depths) != 4 or min(model.depths) < 1:
        raise JaxslotsError(
            f"model.depths takes the blocks of four stages, such as 3,4,6,3, not {model.depths}"
        )
    check_unused(config, AudioSlotsTask.default_config(), _UNUSED[model.design], model.design == "paper")


def _make_network(config: ConfigDict) -> AudioSlotsNetwork:
    model, common = config.model, (config.data.sources, jnp.dtype(config.dtype), config.remat)
    if model.design == "fast":
        return FastAudioSlots(*common, model.width, model.stages)
    return AudioSlots(*common, model.binding, model.autoencoder, model.narrowing, model.depths)
