"""The settings of the `demix` task, with their defaults and checks."""

from ml_collections import ConfigDict

from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.models.demix.decomposition import METHODS
from jaxslots.models.shared import piano_settings
from jaxslots.music.synthesis.single_notes import DEBIAN_SOUNDFONTS
from jaxslots.training.config import check_positive, check_unused

_LOSSES = ("mse", "huber", "ssim", "compressed", "demixed")
_UNUSED = {
    "fast": ("model.narrowing",),
    "paper": tuple(f"model.{key}" for key in piano_settings.NETWORK_SIZES),
}


def default_config() -> ConfigDict:
    """Every setting, with its default."""
    config = piano_settings.default_config()
    config.data.update(canonical=str(DEBIAN_SOUNDFONTS[0]), pedal=False)
    config.model = {
        "design": "fast",
        "losses": ("compressed", "demixed"),
        "narrowing": 1,
        **piano_settings.NETWORK_SIZES,
    }
    config.demixer = {"method": "fista", "steps": 50, "attacks": True, "sparsity": 0.0, "continuity": 0.0}
    config.eval.update(denoise=True, threshold_pieces=0)
    return config


def check(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    piano_settings.check(config)
    model, demixer = config.model, config.demixer
    check_choice("model.design", model.design, _UNUSED)
    check_choice("demixer.method", demixer.method, METHODS)
    check_positive(config, "model.narrowing", "demixer.steps")
    for name in model.losses or ("",):
        check_choice("item of model.losses", name, _LOSSES)
    check_unused(config, default_config(), _UNUSED[model.design], model.design == "paper")
    if not config.data.canonical:
        raise JaxslotsError("data.canonical must name a SoundFont")
    if 64 % model.narrowing:
        raise JaxslotsError("model.narrowing must be 1, 2, 4, 8, 16, 32 or 64")
    if model.design == "paper" and config.augment.rooms:
        raise JaxslotsError("augment.rooms is a setting of the fast design")
    if "demixed" in model.losses and demixer.method != "fista":
        raise JaxslotsError("the loss demixed needs demixer.method=fista")
    if demixer.method != "adam" and (demixer.sparsity or demixer.continuity):
        raise JaxslotsError("demixer.sparsity and demixer.continuity need demixer.method=adam")
