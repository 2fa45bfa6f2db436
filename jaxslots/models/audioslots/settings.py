"""The settings of the `audioslots` task, with their defaults and checks."""

from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.nn.fourier_decoder import CYCLES
from jaxslots.training.config import base_config, check_positive, check_range, check_unused

MOST_SOURCES = 32

_SECONDS = (0.1, 60)
# The keys of `model` that each design reads, with their defaults.
DESIGNS: dict[str, dict[str, Any]] = {
    "fast": {"width": 64, "stages": 2, "speaker_width": 0, "speaker_classes": 1536, "detector_width": 0},
    "paper": {
        **{"binding": "transformer", "autoencoder": False, "loss": "mse", "sampled_cells": 0},
        **{"narrowing": 1, "depths": (3, 4, 6, 3), "bins": 0, "slot_width": 0},
        **{"decoder_width": 0, "decoder_layers": 4, "cycles": CYCLES},
    },
}


def default_config() -> ConfigDict:
    """Every setting, with its default."""
    config = base_config()
    config.data.update(name="speakers", held_out=(0.07, 0.1), subset="", sources=2, extra_paths=())
    config.keeps_speakers = False
    config.data.update(crop_seconds=1.792, windows=2, talks="", resident_mb=512)
    config.augment = {"perturb": True, "pauses": True, "turns": 0.0}
    config.model = {"design": "fast", **DESIGNS["fast"], **DESIGNS["paper"]}
    config.eval.update(mask="soft", oracle=False, stitching="overlap", carry=True)
    config.eval.update(window_seconds=0.0, overlap=0.5, conversations=0)
    return config


def check(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    model, data, scoring = config.model, config.data, config.eval
    check_positive(config, "data.windows", "model.width", "model.stages", "model.narrowing")
    check_choice("data.name", data.name, catalogue.SPEECH_DATASETS)
    check_choice("model.design", model.design, DESIGNS)
    check_choice("model.binding", model.binding, ("transformer", "slot_attention"))
    check_choice("model.loss", model.loss, ("mse", "mask"))
    check_choice("eval.mask", scoring.mask, ("soft", "binary"))
    check_choice("eval.stitching", scoring.stitching, ("overlap", "oracle"))
    check_range(config, "data.sources", 2, MOST_SOURCES)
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
    check_range(config, "model.speaker_classes", 2, 2**20)
    for name in ("speaker_width", "detector_width"):
        check_range(config, f"model.{name}", 0, 4096)
        if model[name] % 8:
            raise JaxslotsError(f"model.{name} must be a multiple of 8, not {model[name]}")
    if model.detector_width and not model.speaker_width:
        raise JaxslotsError(
            "the detector (model.detector_width) needs the speaker networks (model.speaker_width)"
        )
    if model.speaker_width and data.sources != 2:
        raise JaxslotsError("the speaker networks (model.speaker_width) work only with a data.sources of 2")
    if data.extra_paths and data.name != "speakers":
        raise JaxslotsError(
            f"data.extra_paths are folders of speakers, and need data.name=speakers, not {data.name}"
        )
    if len(model.depths) != 4 or min(model.depths) < 0 or 0 in np.trim_zeros(model.depths[1:], "b"):
        raise JaxslotsError(
            "model.depths takes the blocks of four stages, such as 3,4,6,3, of which only the first and the last ones "
            f"may be 0, not {model.depths}"
        )
    check_range(config, "model.bins", 0, 256)
    check_range(config, "model.decoder_layers", 2, 64)
    if len(model.cycles) != 3 or not all(0 < value <= 1 for value in model.cycles):
        raise JaxslotsError(f"model.cycles takes three numbers over 0 and up to 1, not {model.cycles}")
    unused = [f"model.{key}" for key in DESIGNS["fast" if model.design == "paper" else "paper"]]
    check_unused(config, default_config(), unused, model.design == "paper")
