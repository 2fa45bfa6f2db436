"""Trains either network to separate voices, or the speaker networks beside a trained one."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.data.speech import band_effects, band_mixing, mixing
from jaxslots.data.speech.mixing import Mixed, VoiceFormat
from jaxslots.data.speech.speaker_crops import SpeakerCrops
from jaxslots.data.speech.voices import Mixtures, VoiceCrops
from jaxslots.devices.batchwise import batchwise, map_rows
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Arrays, Variables
from jaxslots.io.audio import RATE
from jaxslots.metrics.separation import si_snr
from jaxslots.models.audioslots import networks
from jaxslots.models.audioslots.base import AudioSlotsNetwork, Losses, matched
from jaxslots.models.audioslots.inference import AUDIOSLOTS, SpeechModel
from jaxslots.models.audioslots.paper import AudioSlots
from jaxslots.models.built_in_task import BuiltInTask
from jaxslots.nn.matching import match
from jaxslots.training.optimizer import frozen
from jaxslots.training.task import Evaluator, Loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxslots.data.speech.speech_builder import SpeechBuilder

_TRAINING_CROPS, _HELD_OUT_CROPS = 2**14, 4  # Of each mixture, or of each speaker.


class AudioSlotsTask(BuiltInTask[SpeechModel], name="audioslots"):
    """Trains on mixtures of voices. An example is `data.windows` windows of one mixture.

    With `model.speaker_width`, it trains instead those speaker networks that `optimizer.freeze` does not name, and the
    separator stays as `init_from` has it. With `keeps_speakers`, networks that only come along from `init_from` stay.
    """

    architecture = AUDIOSLOTS
    separate_modules = (networks.SPEAKER_MODULE, networks.DETECTOR_MODULE)
    network: AudioSlotsNetwork

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        data, samples = config.data, networks.crop_samples(config, self.network)
        self._held_out = VoiceFormat(
            data.windows, data.sources, samples, keeps_levels=data.name == "librimix"
        )
        self.format = dataclasses.replace(self._held_out, **config.augment)
        self._training: VoiceCrops | SpeakerCrops | None = None
        is_inherited = config.keeps_speakers and "model.speaker_width" not in config.chosen
        self.trains_speakers = bool(config.model.speaker_width) and not is_inherited
        modules = {networks.SPEAKER_MODULE: {"embedder": 0, "denoiser": 0}, networks.DETECTOR_MODULE: 0}
        is_frozen = frozen(config.optimizer.freeze, modules)
        is_frozen["detector"] |= not config.model.detector_width
        is_frozen |= is_frozen.pop(networks.SPEAKER_MODULE)
        self._learners = [name for name in band_mixing.LENGTHS if not is_frozen[name]]
        if self.trains_speakers and not self._learners:
            raise JaxslotsError("optimizer.freeze leaves none of the speaker networks to train")
        self.open: Callable[[str], SpeechBuilder] = functools.cache(
            lambda split: cast("SpeechBuilder", catalogue.open_dataset(config.data, split))
        )

    def mixtures(self, split: str) -> Mixtures:
        """The whole mixtures of a split."""
        return Mixtures(self.open(split).songs, self.config.data.sources, split)

    def prepare(self) -> str:
        self.open("validation")  # It may be empty.
        fingerprint = self.prepare_split("train") + "".join(data.fingerprint for data in self._extra("train"))
        self.examples("train")  # Their shapes and the constants depend on whether they are resident.
        return fingerprint

    def _extra(self, split: str) -> list["SpeechBuilder"]:
        data = self.config.data.to_dict()
        return [
            cast("SpeechBuilder", catalogue.open_dataset(data | {"path": path}, split))
            for path in data["extra_paths"]
        ]

    def prepare_split(self, split: str) -> str:
        if self.config.data.talks and split == "test":
            return ""
        self.mixtures(split).require()
        return self.open(split).fingerprint

    def example_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        resident = self._training is not None and self._training.tape.resident
        arrays = band_mixing.arrays(resident) if self.trains_speakers else self.format.arrays(resident)
        return {name: jax.ShapeDtypeStruct(*array) for name, array in arrays.items()}

    def examples(self, split: str) -> Sequence[Mapping[str, np.ndarray]]:
        if split == "train":
            if self._training is None:
                self._training = self._crops(
                    split, self.format, _TRAINING_CROPS, self.config.data.resident_mb
                )
            return self._training
        return (
            []
            if self.config.data.talks and split == "test"
            else self._crops(split, self._held_out, _HELD_OUT_CROPS)
        )

    def _crops(
        self, split: str, form: VoiceFormat, count: int, resident_mb: float = 0
    ) -> VoiceCrops | SpeakerCrops:
        extra = self._extra(split) if split == "train" or self.trains_speakers else []
        folders = [data.songs for data in (self.open(split), *extra)]
        if self.trains_speakers:
            return SpeakerCrops(folders, count, resident_mb)
        mixtures = [Mixtures(songs, form.sources, split) for songs in folders]
        return VoiceCrops(mixtures, form, count, split == "train", resident_mb)

    def constants(self) -> Arrays:
        tables = band_effects.tables() if self.trains_speakers else mixing.tables(self.format)
        return tables | ({} if self._training is None else self._training.tape.constants())

    def mix(self, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"] | None) -> Any:
        """What the networks get of a batch. For the separator it is `Mixed`, and with no keys not augmented."""
        one: Any = functools.partial(mixing.mix, form=self._held_out if keys is None else self.format)
        if self.trains_speakers:
            one = functools.partial(band_mixing.mix, networks=self._learners)
        return batchwise(
            lambda constants, *rows: map_rows(functools.partial(one, constants), *rows),
            batch,
            keys,
            shared=(constants,),
        )

    def split_size(self, split: str) -> int:
        return len(self.open(split).songs)

    def _losses(
        self, variables: Variables, mixed: Mixed, keys: Key[Array, " batch"] | None
    ) -> tuple[Losses, Variables]:
        """`keys` are for training."""

        def apply(variables: Variables, voices: Array, noise: Array, **more: Any) -> Any:
            inputs = (voices.sum(2) + noise, voices, keys is not None)
            return self.network.apply(variables, *inputs, **more, method="losses", mutable="batch_stats")

        if isinstance(self.network, AudioSlots):  # Its batch statistics are those of all devices.
            return apply(variables, *mixed, keys=keys)
        return batchwise(apply, *mixed, shared=(variables,))

    def _speaker_losses(self, variables: Variables, batch: Arrays) -> Any:
        speakers, terms = networks.bind_speaker_networks(self.config, variables), {}
        if "embedder" in self._learners:
            terms["identity"] = speakers.identity_loss(batch)
        if "denoiser" in self._learners:
            terms["noise"] = speakers.noise_loss(batch)
        if "detector" in self._learners:
            terms["detection"] = networks.bind_detector(self.config, variables).loss(batch)
        return terms

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        mixed = self.mix(batch, constants, keys)
        if self.trains_speakers:
            terms = self._speaker_losses(variables, mixed)
            return Loss(sum(terms.values(), jnp.zeros(())), terms)
        (terms, _), state = self._losses(variables, mixed, keys)
        return Loss(sum(terms.values(), jnp.zeros(())), terms, state)

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        """Of each example's last window. The embedder is not scored, since held-out voices have no class."""
        if self.trains_speakers:
            terms = self._speaker_losses(variables, self.mix(batch, constants, keys))
            return {"scores": {name: term for name, term in terms.items() if name != "identity"}}
        mixed = self.mix(batch, constants, None)
        (terms, masks), _ = self._losses(variables, mixed, None)
        voices = mixed.voices[:, -1]
        found = self.network.masked(masks[:, -1], voices.sum(1))
        gains = si_snr(voices[:, :, None], found[:, None]) - si_snr(voices, voices.sum(1)[:, None])[..., None]
        order = match(-gains)
        scores = {"loss": sum(terms.values()), **terms, "crop_si_snri": matched(gains, order)}
        return {
            "scores": scores,
            "voices": jnp.stack([voices, jnp.take_along_axis(found, order[..., None], 1)], 1),
        }

    def evaluate(self, run: Evaluator, split: str) -> dict[str, float]:
        """Whole mixtures, or the real conversations in `data.talks`; but during training, crops."""
        if not run.in_training:
            from jaxslots.models.audioslots import conversation_scores, scores

            if self.config.data.talks and split == "test":
                return conversation_scores.diarization(self.model_of(run), self.config.data.talks)
            return scores.evaluate(
                self.model_of(run), self.mixtures(split), self.open(split).sexes, split, run.limit
            )
        crops: Any = run(self.score, split)["scores"] if len(self.mixtures(split)) else {}
        return {name: float(values.mean()) for name, values in crops.items()}

    def figures(self, run: Evaluator) -> Mapping[str, "Figure"]:
        from jaxslots.models.audioslots import figures

        if self.trains_speakers or not len(self.mixtures("validation")):
            return {}
        voices = run(self.score, "validation", 1)["voices"][0]
        true, found = np.abs(jax.jit(self.network.spectrum)(voices))
        return {"voices": figures.against_truth(true, found, self.format.samples / RATE)}
