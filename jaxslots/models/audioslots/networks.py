"""From a config to its network."""

import jax.numpy as jnp
from jaxtyping import Array, Key
from ml_collections import ConfigDict

from jaxslots.data.speech import bands
from jaxslots.inference.model import Variables
from jaxslots.io.audio import RATE
from jaxslots.models.audioslots.base import AudioSlotsNetwork
from jaxslots.models.audioslots.fast import FastAudioSlots
from jaxslots.models.audioslots.paper import AudioSlots
from jaxslots.models.audioslots.settings import DESIGNS
from jaxslots.models.audioslots.speaker_networks import Detector, SpeakerNetworks

# Among the parameters, beside the separator's modules.
SPEAKER_MODULE, DETECTOR_MODULE = "speakers", "detector"


def make_network(config: ConfigDict) -> AudioSlotsNetwork:
    """The paper's network or the fast one, by `model.design`."""
    model = config.model
    common = (config.data.sources, jnp.dtype(config.dtype), config.remat)
    if model.design == "fast":
        return FastAudioSlots(*common, model.width, model.stages)
    return AudioSlots(*common, **{key: model[key] for key in DESIGNS["paper"]})


def make_speaker_networks(config: ConfigDict) -> SpeakerNetworks:
    """Of a config that has a `model.speaker_width`."""
    return SpeakerNetworks(jnp.dtype(config.dtype), config.model.speaker_width, config.model.speaker_classes)


def make_detector(config: ConfigDict) -> Detector:
    """Of a config that has a `model.detector_width`."""
    return Detector(jnp.dtype(config.dtype), config.model.detector_width)


def bind_speaker_networks(config: ConfigDict, variables: Variables) -> SpeakerNetworks:
    return make_speaker_networks(config).bind({"params": variables["params"][SPEAKER_MODULE]})


def bind_detector(config: ConfigDict, variables: Variables) -> Detector:
    return make_detector(config).bind({"params": variables["params"][DETECTOR_MODULE]})


def crop_samples(config: ConfigDict, network: AudioSlotsNetwork) -> int:
    """The length of one training window."""
    return network.crop_samples(round(config.data.crop_seconds * RATE))


def init(config: ConfigDict, network: AudioSlotsNetwork, key: Key[Array, ""]) -> Variables:
    """Fresh variables."""
    samples = crop_samples(config, network) if config.model.bins else network.crop_samples(RATE // 8)
    variables = dict(network.init(key, jnp.zeros((1, samples))))
    powers = jnp.zeros((1, bands.FRAMES, len(bands.HERTZ)))
    if config.model.speaker_width:
        variables["params"][SPEAKER_MODULE] = make_speaker_networks(config).init(key, powers)["params"]
    if config.model.detector_width:
        variables["params"][DETECTOR_MODULE] = make_detector(config).init(key, powers)["params"]
    return variables
