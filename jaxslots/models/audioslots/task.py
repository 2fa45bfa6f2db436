"""Trains either network to separate voices, or the speaker networks beside a trained one."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.data.speech import band_effects, band_mixing, mixing
from jaxslots.data.speech.mixing import Mixed, VoiceFormat
from jaxslots.data.speech.speaker_crops import SpeakerCrops
from jaxslots.data.speech.voices import Mixtures, VoiceCrops
from jaxslots.devices.batchwise import batchwise
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Arrays, Variables
from jaxslots.io.audio import RATE
from jaxslots.metrics.separation import si_snr
from jaxslots.models.audioslots import conversation_scores, networks, scores
from jaxslots.models.audioslots.base import AudioSlotsNetwork, Losses, matched
from jaxslots.models.audioslots.inference import AUDIOSLOTS, SpeechModel
from jaxslots.models.audioslots.paper import AudioSlots
from jaxslots.models.shared.crops_task import CropsTask, Keys, summed
from jaxslots.nn.matching import match
from jaxslots.training.optimizer import frozen
from jaxslots.training.task import Evaluator, Loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxslots.data.speech.speech_builder import SpeechBuilder

_TRAINING_CROPS, _HELD_OUT_CROPS = 2**14, 4  # Of each mixture, or of each speaker.


class AudioSlotsTask(CropsTask[SpeechModel], name="audioslots"):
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
        is_inherited = config.keeps_speakers and "model.speaker_width" not in config.chosen
        self.trains_speakers = bool(config.model.speaker_width) and not is_inherited
        augmented = dataclasses.replace(self._held_out, **config.augment)
        self.format = band_mixing if self.trains_speakers else augmented  # Each has its examples' `arrays`.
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

    def split_size(self, split: str) -> int:
        return len(self.open(split).songs)

    def crops(self, split: str) -> VoiceCrops | SpeakerCrops | tuple[()]:
        data, is_training = self.config.data, split == "train"
        if data.talks and split == "test":
            return ()
        extra = self._extra(split) if is_training or self.trains_speakers else []
        folders = [its.songs for its in (self.open(split), *extra)]
        count, resident_mb = (_TRAINING_CROPS, data.resident_mb) if is_training else (_HELD_OUT_CROPS, 0)
        if self.trains_speakers:
            return SpeakerCrops(folders, count, resident_mb)
        mixtures = [Mixtures(songs, data.sources, split) for songs in folders]
        form = self.format if is_training else self._held_out
        return VoiceCrops(mixtures, form, count, is_training, resident_mb)

    def tables(self) -> Arrays:
        return band_effects.tables() if self.trains_speakers else mixing.tables(self.format)

    def play_example(self, constants: Arrays, example: Arrays, key: Any) -> Any:
        if self.trains_speakers:
            return band_mixing.mix(constants, example, key, self._learners)
        return mixing.mix(constants, example, key, self._held_out if key is None else self.format)

    def _losses(self, variables: Variables, mixed: Mixed, keys: Keys) -> tuple[Losses, Variables]:
        def apply(variables: Variables, voices: Array, noise: Array, **more: Any) -> Any:
            inputs = (voices.sum(2) + noise, voices, keys is not None)
            return self.network.apply(variables, *inputs, **more, method="losses", mutable="batch_stats")

        if isinstance(self.network, AudioSlots):  # Its batch statistics are those of all devices.
            return apply(variables, *mixed, keys=keys)
        return batchwise(apply, *mixed, shared=(variables,))

    def _speaker_losses(self, variables: Variables, batch: Arrays) -> Arrays:
        speakers, terms = networks.bind_speaker_networks(self.config, variables), {}
        if "embedder" in self._learners:
            terms["identity"] = speakers.identity_loss(batch)
        if "denoiser" in self._learners:
            terms["noise"] = speakers.noise_loss(batch)
        if "detector" in self._learners:
            terms["detection"] = networks.bind_detector(self.config, variables).loss(batch)
        return terms

    def measure(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Keys
    ) -> tuple[Loss, Arrays]:
        """Of a held-out example, it keeps the true and the found voices of the last window."""
        mixed = self.play(batch, constants, keys)
        if self.trains_speakers:
            return summed(self._speaker_losses(variables, mixed)), {}
        (terms, masks), state = self._losses(variables, mixed, keys)
        if keys is not None:  # The masks may be of a few cells only.
            return summed(terms, state), {}
        voices = mixed.voices[:, -1]
        found = self.network.masked(masks[:, -1], voices.sum(1))
        gains = si_snr(voices[:, :, None], found[:, None]) - si_snr(voices, voices.sum(1)[:, None])[..., None]
        order = match(-gains)
        both = jnp.stack([voices, jnp.take_along_axis(found, order[..., None], 1)], 1)
        return summed(terms), {"gain": matched(gains, order), "voices": both}

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        """The speaker networks always get augmented crops. Held-out voices have no class to score the embedder by."""
        if not self.trains_speakers:
            return super().score(variables, batch, constants, keys)
        terms = self.measure(variables, batch, constants, keys)[0].metrics
        return {"losses": {name: term for name, term in terms.items() if name != "identity"}}

    def crop_scores(self, kept: Arrays) -> dict[str, float]:
        return {} if self.trains_speakers else {"crop_si_snri": float(kept["gain"].mean())}

    def recording_scores(self, model: SpeechModel, split: str, limit: int) -> dict[str, float]:
        """Of whole mixtures, or of the real conversations in `data.talks`."""
        if self.config.data.talks and split == "test":
            return conversation_scores.diarization(model, self.config.data.talks)
        return scores.evaluate(model, self.mixtures(split), self.open(split).sexes, split, limit)

    def figures(self, run: Evaluator) -> Mapping[str, "Figure"]:
        from jaxslots.models.audioslots import figures

        if self.trains_speakers or (crop := self.first_crop(run)) is None:
            return {}
        true, found = np.abs(jax.jit(self.network.spectrum)(crop["voices"]))
        return {"voices": figures.against_truth(true, found, self.format.samples / RATE)}
