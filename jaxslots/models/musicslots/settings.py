"""The settings of the family's four tasks, with their defaults and checks."""

from typing import Any

from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.music.names import PIANO_PITCHES
from jaxslots.nn.slot_attention import SOFTMAX_AXES
from jaxslots.training.config import base_config, check_positive, check_range

MASKS = ("none", "sigmoid", "softmax")
TRUNKS = ("conv", "bands")
DECODERS = ("broadcast", "dense", "envelopes")

# The paper's network.
_MODEL: dict[str, Any] = {
    "encoder": "conv",
    "binding": "attention",
    "decoder": "broadcast",
    "slots": 7,
    "iterations": 3,
    "features": 128,
    "encoder_widths": (0,) * 4,  # 0 stands for `features`.
    "decoder_widths": (0,) * 5,
    "standardize": False,
    "position_per_cell": False,
    "strides": (1, 2),
    "mask": "none",
    "implicit": True,
    "softmax_over": "inputs",
    "timbres": 3,
    "detail_from": 0.4,
    "first_price": 16.0,
    "last_price": 0.3,
    "select": False,
    "select_from": 0.1,
    "starts": 1,
}
_PRICES = ("first_price", "last_price")
# For each binding: the encoders and decoders that it works with, and the settings that only it reads.
_BINDINGS = {
    "attention": (
        (*TRUNKS, "mixer"),
        DECODERS,
        ("features", "strides", "mask", "implicit", "softmax_over", "select"),
    ),
    "pursuit": (("power",), ("codebook",), ("timbres", "detail_from", *_PRICES)),
}
# Each of these settings needs the paper's own form of these parts.
_CONVOLUTION_SETTINGS = {
    "encoder_widths": ("encoder",),
    "decoder_widths": ("decoder",),
    "standardize": ("encoder", "decoder"),
    "position_per_cell": ("encoder", "decoder"),
}
_PROBE = {"steps": 10_000, "batch_size": 32, "learning_rate": 1e-3}  # The paper's Table 12.


def musicslots_defaults() -> ConfigDict:
    """Of note discovery without labels."""
    config = _chord_defaults()
    config.update(model=_MODEL, probe=_PROBE, loss="mse", level_penalty=0.0, keep_best="min:note_mse")
    return config


def check_musicslots(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    check_choice("data.name", config.data.name, catalogue.CHORD_DATASETS)
    check_choice("loss", config.loss, ("mse", "censored"))
    check_positive(config, "probe.batch_size", "probe.learning_rate")
    check_range(config, "level_penalty", 0, 10)
    _check_binding(config)
    _check_selection(config)
    _check_convolutions(config)
    if config.model.binding == "attention":
        _check_trunk(config)


def named_slots_defaults() -> ConfigDict:
    """Of slots that are trained to name their notes."""
    config = _chord_defaults()
    config.model = {"slots": 7, "features": 128, "blocks": 4}
    config.keep_best = "max:pitch_f1"
    return config


def check_named_slots(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    check_choice("data.name", config.data.name, catalogue.CHORD_DATASETS)
    if config.model.features < 8 or not 0 < config.model.slots <= len(PIANO_PITCHES):
        raise JaxslotsError(
            f"model.features must be at least 8, and model.slots from 1 to {len(PIANO_PITCHES)}"
        )


def baseline_defaults() -> ConfigDict:
    """Of the supervised CNN. The autoencoder adds to them."""
    config = _chord_defaults()
    config.model = {"encoder": "conv", "features": 128, "strides": (2, 2), "latent": 128, "instruments": 3}
    return config


def check_baseline(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    check_choice("data.name", config.data.name, catalogue.CHORD_DATASETS)
    check_positive(config, "model.latent", "model.instruments")
    check_choice("model.encoder", config.model.encoder, TRUNKS)
    _check_trunk(config)


def autoencoder_defaults() -> ConfigDict:
    """Of the autoencoder, which is a VAE when `model.beta` is over 0."""
    config = baseline_defaults()
    config.model.update(decoder="conv", beta=0.0, reconstruction_weight=1.0)
    config.update(probe=_PROBE, keep_best="min:reconstruction_mse")
    return config


def check_autoencoder(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    check_baseline(config)
    check_choice("model.decoder", config.model.decoder, ("conv", "dense"))
    check_positive(config, "model.reconstruction_weight", "probe.batch_size", "probe.learning_rate")


def _chord_defaults() -> ConfigDict:
    config = base_config()
    config.data.update(
        name="jazznet_multi", bank="", download=False, soundfonts=(), synthetic_notes=2000, chords=200_000
    )
    return config


def _check_trunk(config: ConfigDict) -> None:
    model = config.model
    check_positive(config, "model.features")
    if len(model.strides) != 2 or not set(model.strides) <= {1, 2}:
        raise JaxslotsError(f"model.strides is (frequency, time), each 1 or 2, not {model.strides}")


def _check_binding(config: ConfigDict) -> None:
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
            if model[key] != _MODEL[key] and not (model.select and key in _PRICES):
                raise JaxslotsError(
                    f"model.{key} is a setting of the {binding} binding, and this config has {model.binding}; "
                    "musicslots:paper and musicslots:tiny have attention, and musicslots:fast has pursuit"
                )


def _check_convolutions(config: ConfigDict) -> None:
    model = config.model
    for key in ("encoder_widths", "decoder_widths"):
        if len(model[key]) != len(_MODEL[key]) or min(model[key]) < 0:
            raise JaxslotsError(
                f"model.{key} takes the channels of {len(_MODEL[key])} convolutions, not {model[key]}"
            )
    for key, parts in _CONVOLUTION_SETTINGS.items():
        for part in parts if model[key] != _MODEL[key] else ():
            if model[part] != _MODEL[part]:
                raise JaxslotsError(f"model.{key} needs the paper's model.{part}={_MODEL[part]}")


def _check_selection(config: ConfigDict) -> None:
    model = config.model
    check_positive(config, "model.starts")
    check_range(config, "model.select_from", 0, 0.9)
    if model.mask != "none" and (model.select or model.decoder == "envelopes"):
        raise JaxslotsError("model.select and the decoder `envelopes` need model.mask=none")
    for key in () if model.select else ("select_from", "starts"):
        if model[key] != _MODEL[key]:
            raise JaxslotsError(f"model.{key} needs model.select, which musicslots:attention has")
