"""The settings of the `jointist` task, with their defaults and checks."""

import math

from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.training.config import base_config, check_positive, check_range, check_unused

MODULES = {"R": "recognizer", "T": "transcriber", "S": "separator"}
ROLLS = ("posterior", "straight_through", "truth")
SHORTEST_CROP = 0.64  # Seconds. The paper's recogniser would pool less to nothing.

_LONGEST_CROP = 320  # Seconds. The paper's recogniser has no positions for more.
_PAPER = {"merge": "sum", "narrowing": 1, "separation_loss": "l1"}
_PAPER |= {"separator_narrowing": 1, "conv_blocks": 4, "dropout": True, "priors": False}  # For short runs.
_DRAWS = ("sources.present", "sources.absent", "sources.rarity", "pretrain.sources.absent")
_UNUSED = {
    "fast": (*(f"model.{key}" for key in _PAPER), *_DRAWS),
    "paper": ("model.channels", "model.width", "model.blocks", "sources.band", "eval.refine_rounds"),
}


def default_config() -> ConfigDict:
    """Every setting, with its default."""
    config = base_config()
    config.data.update(name="midi_songs", extra_paths=(), held_out=(0.05, 0.1), pedal=True, lower_bass=True)
    config.data.update(soundfonts=(), renditions=8, rendition_seconds=20.0, held_out_seconds=90.0)
    config.data.update(crop_seconds=3.072, note_paths=(), expression=0.0, resident_mb=512)
    config.data.update(synthesised=0.0, midi_paths=(), bank="")
    config.augment = {"remix": True, "rooms": True}
    config.sources = {"band": 8, "present": 3, "absent": 0, "rarity": 0.5}
    config.model = {
        "design": "fast",
        "modules": "RTS",
        "roll": "posterior",
        **{"channels": 64, "width": 128, "blocks": ("tp",) * 4, "detail": 0},  # The fast network's.
        **{"instrument_weight": 2.0, "unison_weight": 0.5, "separation_weight": 1.3},  # Of its losses.
        "layers": 4,
        **_PAPER,
    }
    config.eval.update(recognizer="", onset_threshold=0.3, frame_threshold=0.5, presence_threshold=0.4)
    config.eval.update(playing_threshold=0.0, refine_rounds=0, vocals="", stems="")
    config.pretrain = {
        **{"ratio": 0.0, "batch_size": 0, "microbatches": 0, "remat": False},
        "optimizer": {"learning_rate": 0.0, "warmup_steps": 0, "decay_steps": 0},
        "sources": {"absent": 0},
    }
    return config


def check(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    model = config.model
    check_positive(config, "sources.band", "sources.present", "eval.onset_threshold")
    check_positive(config, "model.channels", "model.width", "model.narrowing", "model.separator_narrowing")
    check_choice("data.name", config.data.name, catalogue.SONG_DATASETS)
    check_choice("model.design", model.design, ("fast", "paper"))
    check_choice("model.modules", model.modules, ("R", "T", "S", "RT", "RS", "TS", "RTS"))
    check_choice("model.roll", model.roll, ROLLS)
    check_choice("model.separation_loss", model.separation_loss, ("l1", "l2", "sdr"))
    for block in model.blocks or ("",):
        check_choice("item of model.blocks", block, ("t", "p", "tp"))
    for key in ("model.detail", "model.instrument_weight", "model.unison_weight", "model.separation_weight"):
        check_range(config, key, 0, math.inf)
    check_range(config, "data.expression", 0, 1)
    check_range(config, "data.synthesised", 0, 1)
    if config.data.midi_paths and (not config.data.synthesised or config.data.name.endswith("_scores")):
        raise JaxslotsError(
            "data.midi_paths joins stored songs, for the share data.synthesised of the examples"
        )
    check_range(config, "eval.playing_threshold", 0, 1)
    check_range(config, "model.conv_blocks", 1, 4)
    check_range(config, "data.crop_seconds", SHORTEST_CROP, _LONGEST_CROP)
    if model.width % 4 or 16 % model.narrowing:
        raise JaxslotsError("model.width must be a multiple of 4, and model.narrowing 1, 2, 4, 8 or 16")
    if 32 % (model.narrowing * model.separator_narrowing):
        raise JaxslotsError("model.narrowing times model.separator_narrowing must divide 32")
    check_unused(config, default_config(), _UNUSED[model.design], model.design == "paper")
