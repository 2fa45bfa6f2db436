"""The settings that `piano` and `demix` have in common."""

from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.training.config import base_config, check_positive, check_range

NETWORK_SIZES = {"channels": 64, "width": 128, "blocks": 3, "memories": 2}


def default_config() -> ConfigDict:
    """The settings of the data and of its augmentation, with their defaults."""
    config = base_config()
    config.data.update(name="maps", overlap=False, validation_piano="", held_out=(0.05, 0.1), frames=96)
    config.data.update(midi_paths=(), midi_share=0.7, avoid_path="", soundfonts=(), note_paths=())
    config.data.update(renditions=2, rendition_seconds=16.0, resident_mb=512)
    config.data.update(bank="", synthesised=0.0)
    config.augment = {"rooms": True}
    return config


def check(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    check_choice("data.name", config.data.name, catalogue.PIANO_DATASETS)
    check_positive(config, "data.renditions")
    check_range(config, "data.rendition_seconds", 1, 600)
    check_range(config, "data.midi_share", 0, 1)
    check_range(config, "data.synthesised", 0, 1)
    if config.data.synthesised and not config.data.bank:
        raise JaxslotsError("data.synthesised needs a data.bank, which `jaxslots bank --sampler` makes")
    check_range(config, "data.frames", 16, 2048)
