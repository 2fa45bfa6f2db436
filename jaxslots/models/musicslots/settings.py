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
    "iterations": 3,  # Of attention, or rounds of pursuit.
    "features": 128,  # The width of tokens and slots.
    "encoder_widths": (0,) * 4,  # The channels of each convolution. 0 stands for `features`.
    "decoder_widths": (0,) * 5,
    "standardize": False,  # Scale decibels to a mean of 0 and a deviation of 1.
    "position_per_cell": False,  # Learn each cell's position embedding.
    "strides": (1, 2),  # Of the encoder, along frequency and time.
    "mask": "none",
    "implicit": True,  # Differentiate the last iteration only.
    "softmax_over": "inputs",
    "timbres": 3,  # Codebook entries for each pitch: one an instrument, since spare ones learn octave pairs.
    "detail_from": 0.4,  # The share of the training after which the codebook learns each bin.
    "first_price": 16.0,  # Of a slot in dB², for selection and for pursuit. It moves to `last_price`.
    "last_price": 0.3,
    "select": False,  # Keep only the slots that are worth their price.
    "select_from": 0.1,  # The share of the training before selection starts.
    "starts": 1,  # Of attention, in inference.
}
# The encoders and decoders that each binding works with.
_PARTS = {"attention": ((*TRUNKS, "mixer"), DECODERS), "pursuit": (("power",), ("codebook",))}
# These settings are read only while another has some value, as it has in the size named last.
_NEEDS: dict[tuple[str, ...], tuple[str, Any, str]] = {
    ("features", "strides", "mask", "implicit", "softmax_over", "select"): ("binding", "attention", "paper"),
    ("timbres", "detail_from"): ("binding", "pursuit", "fast"),
    ("encoder_widths", "standardize", "position_per_cell"): ("encoder", "conv", "paper"),
    ("decoder_widths", "standardize", "position_per_cell"): ("decoder", "broadcast", "paper"),
    ("select_from", "starts"): ("select", True, "attention"),
}
_PROBE = {"steps": 10_000, "batch_size": 32, "learning_rate": 1e-3}  # The paper's Table 12.


def musicslots_defaults() -> ConfigDict:
    """Of note discovery without labels."""
    config = _chord_defaults()
    config.update(model=_MODEL, probe=_PROBE, loss="mse", level_penalty=0.0, remix_weight=0.0)
    config.keep_best = "min:note_mse"
    return config


def check_musicslots(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    model = config.model
    check_choice("data.name", config.data.name, catalogue.CHORD_DATASETS)
    check_choice("loss", config.loss, ("mse", "censored"))
    check_choice("model.binding", model.binding, _PARTS)
    check_choice("model.mask", model.mask, MASKS)
    check_choice("model.softmax_over", model.softmax_over, SOFTMAX_AXES)
    for part, choices in zip(("encoder", "decoder"), _PARTS[model.binding], strict=True):
        check_choice(f"model.{part} for the {model.binding} binding:", model[part], choices)
    check_positive(config, "probe.batch_size", "probe.learning_rate", "model.first_price", "model.last_price")
    check_positive(config, "model.slots", "model.iterations", "model.timbres", "model.starts")
    check_range(config, "level_penalty", 0, 10)
    check_range(config, "model.select_from", 0, 0.9)
    check_range(config, "remix_weight", 0, 10)
    if config.remix_weight and not model.select:
        raise JaxslotsError("remix_weight needs model.select=True, which musicslots:attention has")
    _check_unused(model)
    _check_trunk(config)
    if model.mask != "none" and (model.select or model.decoder == "envelopes"):
        raise JaxslotsError("model.select and the decoder `envelopes` need model.mask=none")
    for key in ("encoder_widths", "decoder_widths"):
        if len(model[key]) != (count := len(_MODEL[key])) or min(model[key]) < 0:
            raise JaxslotsError(f"model.{key} takes the channels of {count} convolutions, not {model[key]}")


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
    """Of the supervised CNN, and the autoencoder adds to them. `latent` is the size of a chord's one vector."""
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
    """Of the autoencoder, which is a VAE when `model.beta` is over 0.

    That weighs the KL divergence, summed over the latent, against `model.reconstruction_weight` times the MSE.
    """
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


def _check_unused(model: ConfigDict) -> None:
    prices = (
        {} if model.binding == "pursuit" else {("first_price", "last_price"): ("select", True, "attention")}
    )
    for keys, (part, needed, size) in (_NEEDS | prices).items():
        for key in keys:
            if model[key] != _MODEL[key] and model[part] != needed:
                raise JaxslotsError(f"model.{key} needs model.{part}={needed}, which musicslots:{size} has")
