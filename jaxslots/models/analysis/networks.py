"""From a config to its network, and to the format of its examples."""

import flax.linen as nn
from ml_collections import ConfigDict

from jaxslots.audio.io import RATE
from jaxslots.data.annotated.annotated_crops import AnalysisFormat
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.models.analysis import features, paper_front, paper_tagger
from jaxslots.models.analysis.fast import FastAnalyzer
from jaxslots.models.analysis.paper_spectnt import SpecTNT
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.training.config import check_range, check_unused

HEADS = ("downbeat", "chord", "key", "tagging")
INPUTS = {"audio": ("sound",), "rolls": ("rolls",), "hybrid": ("sound", "rolls")}
# RWC's genres of ten songs or more, and common instruments.
TAGS = (
    *("pop", "classical", "jazz", "world", "dance", "latin"),
    *("piano", "electric_piano", "organ", "acoustic_guitar", "electric_guitar", "bass", "violin", "strings"),
    *("voice", "trumpet", "brass", "saxophone", "flute", "synth_lead", "synth_pad", "drums"),
)
SETTINGS = {
    **{"design": "fast", "heads": HEADS, "input": "audio", "tags": TAGS},
    **{"channels": 32, "width": 128, "depth": 3, "attention_heads": (8, 8)},
}


def make(config: ConfigDict) -> tuple[nn.Module, AnalysisFormat]:
    model = config.model
    _check(config)
    heads, modalities, tags = tuple(model.heads), INPUTS[model.input], tuple(model.tags)
    widths, channels = (model.channels, model.width), 2
    network: nn.Module
    if model.design == "fast":
        rate, hop, strides = RATE, features.HOP, (1, features.STRIDE)
        network = FastAnalyzer(heads, len(tags), modalities, *widths, model.depth, config.dtype)
    elif heads == ("tagging",):
        rate, hop, strides, channels = (
            paper_tagger.RATE,
            paper_tagger.HOP,
            (paper_front.STRIDE,) * 2,
            len(INSTRUMENTS),
        )
        network = paper_tagger.TaggingTransformer(
            len(tags), modalities, widths, model.attention_heads[1], model.depth, config.dtype, config.remat
        )
    else:
        rate, hop, strides = RATE, paper_front.HOP, (paper_front.STRIDE,) * 2
        network = SpecTNT(
            heads, modalities, widths, tuple(model.attention_heads), model.depth, config.dtype, config.remat
        )
    frames = round(config.data.crop_seconds * rate / hop / strides[1]) * strides[1]
    return network, AnalysisFormat(rate, hop, frames, *strides, channels * ("rolls" in modalities), tags)


def _check(config: ConfigDict) -> None:
    model = config.model
    check_choice("model.design", model.design, ("fast", "paper"))
    check_choice("model.input", model.input, INPUTS)
    for head in model.heads:
        check_choice("head", head, HEADS)
    for key in ("heads", "tags"):
        if not model[key] or len(set(model[key])) < len(model[key]):
            raise JaxslotsError(f"model.{key} must name one or more, each once")
    for key, low, high in (
        ("model.channels", 1, 1024),
        ("model.width", 2, 4096),
        ("data.crop_seconds", 0.5, 120),
    ):
        check_range(config, key, low, high)
    check_range(config, "model.depth", 1, 5 if model.design == "fast" else 48)
    if model.design == "fast":
        check_unused(config, ConfigDict({"model": SETTINGS}), ["model.attention_heads"], is_paper=False)
        return
    if "tagging" in model.heads and len(model.heads) > 1:
        raise JaxslotsError(
            "the paper's tagger is a network of its own: model.heads cannot name it with others"
        )
    counts, widths = model.attention_heads, (model.channels, model.width)
    if len(counts) != 2 or any(
        count < 1 or width % count for count, width in zip(counts, widths, strict=True)
    ):
        raise JaxslotsError(
            "model.attention_heads takes two numbers, which divide model.channels and model.width"
        )
