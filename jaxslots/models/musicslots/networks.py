"""From `config.model` to a network."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Key
from ml_collections import ConfigDict

from jaxslots.inference.model import Variables
from jaxslots.models.musicslots import attention_parts as parts
from jaxslots.models.musicslots import baselines
from jaxslots.models.musicslots.base import Chord, MusicSlots
from jaxslots.models.musicslots.codebook import Codebook, Pursuit, power_tokens
from jaxslots.models.musicslots.harmonic import HarmonicEncoder, PartialDecoder, PitchBinding
from jaxslots.models.musicslots.mixer import EnvelopeImage, MixerEncoder
from jaxslots.models.musicslots.selection import SelectiveMusicSlots
from jaxslots.music.bank import MEL, PAPER_PITCHES
from jaxslots.nn import BroadcastDecoder, GaussianSlots, SlotAttention


def make_musicslots(config: ConfigDict) -> MusicSlots:
    """The encoder, binding and decoder that `config.model` names."""
    model = config.model
    if model.binding == "pursuit":
        binding = Pursuit(model.slots, model.iterations, model.first_price, model.last_price)
        return MusicSlots(power_tokens, binding, Codebook(model.timbres, model.detail_from, config.dtype))

    encoder = (
        MixerEncoder(model.features, config.dtype)
        if model.encoder == "mixer"
        else parts.GridEncoder(_make_trunk(config), config.dtype, model.position_per_cell)
    )
    attention = SlotAttention(
        model.features, model.iterations, model.softmax_over, model.implicit, config.dtype
    )
    modules = (
        encoder,
        parts.AttentionBinding(GaussianSlots(model.slots, model.features), attention),
        parts.VectorDecoder(_make_image(config), model.standardize),
    )
    if not model.select:
        return MusicSlots(*modules, model.mask)
    selection = {key: model[key] for key in ("select_from", "first_price", "last_price", "starts")}
    return SelectiveMusicSlots(*modules, **selection)


def make_named_slots(config: ConfigDict) -> MusicSlots:
    """The network of the shipped `chords` model."""
    model = config.model
    encoder = HarmonicEncoder(model.features, model.blocks, config.dtype)
    return MusicSlots(encoder, PitchBinding(model.slots), PartialDecoder(config.dtype), level_invariant=True)


def make_autoencoder(config: ConfigDict) -> baselines.AutoEncoder:
    """The paper's autoencoder or VAE."""
    model = config.model
    decoder = (
        baselines.UpsampledImage(model.features, config.remat, config.dtype)
        if model.decoder == "conv"
        else parts.DenseImage(1, 4 * model.latent, config.dtype)
    )
    return baselines.AutoEncoder(_make_trunk(config), decoder, model.latent, model.beta > 0, config.dtype)


def make_classifier(config: ConfigDict) -> baselines.Classifier:
    """The paper's supervised CNN."""
    classes = config.model.instruments * len(PAPER_PITCHES)
    return baselines.Classifier(_make_trunk(config), config.model.latent, classes, config.dtype)


def init(config: ConfigDict, network: nn.Module, key: Key[Array, ""]) -> Variables:
    """Fresh variables, for any of these networks."""
    return dict(network.init(key, Chord(jnp.zeros((1, MEL.bands, MEL.frames))), key[None]))


def _make_trunk(config: ConfigDict) -> nn.Module:
    model = config.model
    if model.encoder == "conv":
        # The baselines have neither of these settings.
        widths, standardize = model.get("encoder_widths", (0,) * 4), model.get("standardize", False)
        return parts.ConvTrunk(_or_features(widths, model), model.strides, config.dtype, standardize)
    return parts.BandTrunk(model.features, config.dtype)


def _make_image(config: ConfigDict) -> nn.Module:
    model = config.model
    channels = 1 if model.mask == "none" else 2
    if model.decoder == "broadcast":
        widths = _or_features(model.decoder_widths, model)
        options = (config.remat, config.dtype, widths, model.position_per_cell)
        return BroadcastDecoder(parts.SEED_GRID, channels, parts.DOUBLINGS, *options)
    if model.decoder == "dense":
        return parts.DenseImage(channels, 4 * model.features, config.dtype)
    return EnvelopeImage(3 * model.features, config.dtype)


def _or_features(widths: tuple[int, ...], model: ConfigDict) -> tuple[int, ...]:
    return tuple(width or model.features for width in widths)
