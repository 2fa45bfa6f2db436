"""From a config to its denoiser, and to the spectrogram, the solver and the templates that go with it."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.data.piano.canonical import canonical_notes
from jaxslots.devices.batchwise import batchwise
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Variables
from jaxslots.models.demix import fast, paper, spectra
from jaxslots.models.demix.decomposition import Demixer
from jaxslots.models.demix.demixing import Templates
from jaxslots.models.demix.dictionary import make_templates
from jaxslots.models.demix.spectra import FrontEnd, Spectrogram
from jaxslots.models.shared.piano_roll_net import make_piano_roll_net


def make_network(config: ConfigDict) -> nn.Module:
    """The paper's U-Net or the fast denoiser, by `model.design`."""
    if config.model.design == "fast":
        return make_piano_roll_net(config, fast.PLANES, "bands")
    if config.data.frames % paper.SIDE_MULTIPLE:
        raise JaxslotsError(f"the U-Net needs data.frames to be a multiple of {paper.SIDE_MULTIPLE}")
    return paper.UNet(config.model.narrowing, config.dtype, config.remat)


def front_end(config: ConfigDict) -> FrontEnd:
    """The spectrogram that the denoiser predicts and the demixer decomposes."""
    return spectra.PAPER if config.model.design == "paper" else spectra.FAST


def make_demixer(config: ConfigDict) -> Demixer:
    """The solver that `config.demixer` describes."""
    demixer = config.demixer
    return Demixer(demixer.method, demixer.steps, demixer.sparsity, demixer.continuity)


def canonical_templates(config: ConfigDict) -> Templates:
    """The spectra of the canonical piano's notes. The first call on a machine renders them."""
    data, front = config.data, front_end(config)
    notes = canonical_notes("" if data.name == "toy_piano" else data.canonical, front.rate, data)
    return make_templates(front, notes, config.demixer.attacks)


def init(config: ConfigDict, network: nn.Module, key: Key[Array, ""]) -> Variables:
    """Fresh variables."""
    side = paper.SIDE_MULTIPLE
    shape = (1, side, side) if config.model.design == "paper" else (1, side * spectra.FAST.hop)
    return dict(network.init(key, jnp.zeros(shape)))


def denoise(
    network: nn.Module, variables: Variables, sound: Float[Array, "batch samples"], train: bool = False
) -> tuple[Spectrogram, Variables]:
    """The canonical piano's spectrogram, from sound with the front end's overhang; and the new batch statistics."""
    if isinstance(network, paper.UNet):  # Its statistics are those of all devices.
        result: Any = network.apply(variables, spectra.PAPER(sound), train, mutable="batch_stats")
        return result

    def apply(variables: Variables, sound: Array) -> Spectrogram:
        inside = sound[:, spectra.FAST.overhang : -spectra.FAST.overhang]
        return fast.denoised(jnp.asarray(network.apply(variables, inside)), sound)

    return batchwise(apply, sound, shared=(variables,)), {}
