"""From a config to its network, and to the format of that network's inputs and outputs."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Key
from ml_collections import ConfigDict

from jaxslots.data.annotated.annotated_crops import AnalysisFormat
from jaxslots.devices.batchwise import batchwise
from jaxslots.inference.model import Arrays, Variables
from jaxslots.io.audio import RATE
from jaxslots.models.analysis import features, paper_front, paper_tagger
from jaxslots.models.analysis.fast import FastAnalyzer
from jaxslots.models.analysis.paper_spectnt import SpecTNT
from jaxslots.models.analysis.settings import INPUTS
from jaxslots.music.instruments import INSTRUMENTS


def make_network(config: ConfigDict) -> nn.Module:
    """The fast network; or of the paper's, the tagging transformer for tags and SpecTNT for the other heads."""
    model = config.model
    heads, modalities, widths = tuple(model.heads), INPUTS[model.input], (model.channels, model.width)
    if model.design == "fast":
        return FastAnalyzer(heads, len(model.tags), modalities, *widths, model.depth, config.dtype)
    common = (model.depth, config.dtype, config.remat)
    if heads == ("tagging",):
        return paper_tagger.TaggingTransformer(
            len(model.tags), modalities, widths, model.attention_heads[1], *common
        )
    return SpecTNT(heads, modalities, widths, tuple(model.attention_heads), *common)


def make_format(config: ConfigDict) -> AnalysisFormat:
    """The sample rate, the frames and the rolls of one crop, and the strides of the network's outputs."""
    model = config.model
    rate, channels = RATE, 2
    beat_stride = harmony_stride = paper_front.STRIDE
    if model.design == "fast":
        hop, beat_stride, harmony_stride = features.HOP, 1, features.STRIDE
    elif tuple(model.heads) == ("tagging",):
        rate, hop, channels = paper_tagger.RATE, paper_tagger.HOP, len(INSTRUMENTS)
    else:
        hop = paper_front.HOP
    frames = round(config.data.crop_seconds * rate / hop / harmony_stride) * harmony_stride
    roll_channels = channels if "rolls" in INPUTS[model.input] else 0
    return AnalysisFormat(rate, hop, frames, beat_stride, harmony_stride, roll_channels, tuple(model.tags))


def init(config: ConfigDict, network: nn.Module, key: Key[Array, ""]) -> Variables:
    """Fresh variables."""
    inputs = {
        name: jnp.zeros((1, *shape), dtype) for name, (shape, dtype) in make_format(config).inputs().items()
    }
    return dict(network.init(key, inputs, None))


def predict(
    network: nn.Module, variables: Variables, inputs: Arrays, keys: Key[Array, " batch"] | None = None
) -> tuple[Arrays, Variables]:
    """The logits by head; and with `keys`, which are for training, the new batch statistics."""
    if isinstance(network, FastAnalyzer):
        return batchwise(network.apply, inputs, keys, shared=(variables,)), {}
    logits, state = network.apply(variables, inputs, keys, mutable=["batch_stats"])
    return logits, dict(state)
