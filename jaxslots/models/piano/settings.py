"""The settings of the `piano` task, with their defaults and checks."""

from ml_collections import ConfigDict

from jaxslots.errors import JaxslotsError
from jaxslots.models.shared import piano_settings
from jaxslots.training.config import check_positive, check_range


def default_config() -> ConfigDict:
    """Every setting, with its default."""
    config = piano_settings.default_config()
    config.augment.retune = True
    config.model = {**piano_settings.NETWORK_SIZES, "pedal_width": 0}
    config.pedal_only = False
    config.eval.update(onset_threshold=0.35, frame_threshold=0.4, pedal_threshold=0.3)
    return config


def check(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    piano_settings.check(config)
    check_positive(config, "eval.onset_threshold", "eval.pedal_threshold")
    for key in ("eval.onset_threshold", "eval.frame_threshold", "eval.pedal_threshold"):
        check_range(config, key, 0, 1)
    if config.model.pedal_width:
        check_range(config, "model.pedal_width", 2, 4096)
    if config.pedal_only and not config.model.pedal_width:
        raise JaxslotsError("pedal_only needs a model.pedal_width")
