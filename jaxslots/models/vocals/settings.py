"""The settings of the `vocals` task, with their defaults and checks."""

from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.training.config import base_config, check_positive, check_range


def default_config() -> ConfigDict:
    """Every setting, with its default."""
    config = base_config()
    config.data.update(name="sung_songs", extra_paths=(), held_out=(0.05, 0.1), crop_seconds=3.072)
    config.data.update(validation_singers=(), test_singers=(), speech_paths=(), backing_paths=())
    config.data.update(midi_paths=(), note_paths=(), soundfonts=())
    config.augment = {"remix": True, "produced": 0.6}
    config.model = {"width": 64, "stages": 2}
    config.eval.update(window_seconds=8.192, voicing_threshold=0.5, presence_threshold=0.03)
    return config


def check(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    check_choice("data.name", config.data.name, catalogue.SINGING_DATASETS)
    check_positive(config, "model.width", "model.stages", "eval.presence_threshold")
    for key in ("data.crop_seconds", "eval.window_seconds"):
        check_range(config, key, 0.25, 120)
    for key in ("augment.produced", "eval.voicing_threshold", "eval.presence_threshold"):
        check_range(config, key, 0, 1)
    if config.model.width % 2:
        raise JaxslotsError(f"model.width must be even, not {config.model.width}")
