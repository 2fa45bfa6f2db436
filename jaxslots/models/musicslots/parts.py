"""From `config.model` to a network."""

import flax.linen as nn
from ml_collections import ConfigDict

from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.models.musicslots import attention_parts as parts
from jaxslots.models.musicslots.codebook import Codebook, PowerEncoder, Pursuit
from jaxslots.models.musicslots.network import MASKS, MusicSlots
from jaxslots.nn import BroadcastDecoder, GaussianSlots, SlotAttention
from jaxslots.nn.slot_attention import SOFTMAX_AXES
from jaxslots.training.config import check_positive

TRUNKS = ("conv", "bands")
DECODERS = ("broadcast", "dense")

# The paper's network.
DEFAULTS = {
    "encoder": "conv",
    "binding": "attention",
    "decoder": "broadcast",
    "slots": 7,
    "iterations": 3,
    "features": 128,
    "strides": (1, 2),
    "mask": "none",
    "implicit": True,
    "softmax_over": "inputs",
    "timbres": 3,
    "detail_from": 0.4,
    "first_price": 16.0,
    "last_price": 0.3,
}
# For each binding: the encoders and decoders that it works with, and the settings that only it reads.
_BINDINGS = {
    "attention": (TRUNKS, DECODERS, ("features", "strides", "mask", "implicit", "softmax_over")),
    "pursuit": (("power",), ("codebook",), ("timbres", "detail_from", "first_price", "last_price")),
}


def make_network(config: ConfigDict) -> MusicSlots:
    model = config.model
    _check(config)
    if model.binding == "pursuit":
        binding = Pursuit(model.slots, model.iterations, model.first_price, model.last_price)
        return MusicSlots(PowerEncoder(), binding, Codebook(model.timbres, model.detail_from, config.dtype))

    channels = 1 if model.mask == "none" else 2
    image = (
        BroadcastDecoder(parts.SEED_GRID, channels, parts.DOUBLINGS, config.remat, config.dtype)
        if model.decoder == "broadcast"
        else parts.DenseImage(channels, 4 * model.features, config.dtype)
    )
    attention = SlotAttention(
        model.features, model.iterations, model.softmax_over, model.implicit, config.dtype
    )
    return MusicSlots(
        parts.GridEncoder(make_trunk(config), config.dtype),
        parts.AttentionBinding(GaussianSlots(model.slots, model.features), attention),
        parts.VectorDecoder(image),
        model.mask,
    )


def make_trunk(config: ConfigDict) -> nn.Module:
    model = config.model
    check_choice("model.encoder", model.encoder, TRUNKS)
    check_positive(config, "model.features")
    if len(model.strides) != 2 or not set(model.strides) <= {1, 2}:
        raise JaxslotsError(f"model.strides is (frequency, time), each 1 or 2, not {model.strides}")
    if model.encoder == "conv":
        return parts.ConvTrunk(model.features, model.strides, config.dtype)
    return parts.BandTrunk(model.features, config.dtype)


def _check(config: ConfigDict) -> None:
    model = config.model
    check_choice("model.binding", model.binding, _BINDINGS)
    check_choice("model.mask", model.mask, MASKS)
    check_choice("model.softmax_over", model.softmax_over, SOFTMAX_AXES)
    check_positive(
        config, "model.slots", "model.iterations", "model.timbres", "model.first_price", "model.last_price"
    )
    encoders, decoders, _ = _BINDINGS[model.binding]
    check_choice(f"model.encoder for the {model.binding} binding:", model.encoder, encoders)
    check_choice(f"model.decoder for the {model.binding} binding:", model.decoder, decoders)
    for binding, (*_, keys) in _BINDINGS.items():
        for key in keys if binding != model.binding else ():
            if model[key] != DEFAULTS[key]:
                raise JaxslotsError(
                    f"model.{key} is a setting of the {binding} binding, and this config has {model.binding}; "
                    "musicslots:paper and musicslots:tiny have attention, and musicslots:fast has pursuit"
                )
