"""The settings of the tasks `vocals` and `stems`, with their defaults and checks."""

from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.training.config import base_config, check_positive, check_range


def _shared_config(dataset: str) -> ConfigDict:
    config = base_config()
    config.data.update(
        name=dataset, extra_paths=(), held_out=(0.05, 0.1), crop_seconds=3.072, resident_mb=512
    )
    config.data.update(validation_singers=(), test_singers=(), speech_paths=(), backing_paths=())
    config.data.update(midi_paths=(), note_paths=(), soundfonts=())
    config.model = {"width": 64, "stages": 2}
    config.eval.window_seconds = 8.192
    return config


def default_config() -> ConfigDict:
    """Every setting of `vocals`, with its default."""
    config = _shared_config("sung_songs")
    config.augment = {"remix": True, "produced": 0.6, "voice_db": (-10.0, 7.0)}
    config.eval.update(voicing_threshold=0.5, presence_threshold=0.03)
    return config


def stems_config() -> ConfigDict:
    """Every setting of `stems`, with its default."""
    config = _shared_config("stem_songs")
    config.data.update(renditions=3, rendition_seconds=7.0)
    config.augment = {"remix": True, "produced": 0.85, "voice_db": (-15.0, 6.0)}
    config.model.design = "recurrent"
    config.eval.voice_db = (-12.0,)
    return config


def _check_shared(config: ConfigDict) -> None:
    check_positive(config, "model.width", "model.stages")
    for key in ("data.crop_seconds", "eval.window_seconds"):
        check_range(config, key, 0.25, 120)
    check_range(config, "augment.produced", 0, 1)
    if len(levels := config.augment.voice_db) != 2 or not -60 <= levels[0] <= levels[1] <= 60:
        raise JaxslotsError(
            f"augment.voice_db takes the lowest and the highest level, such as -15,6, not {levels}"
        )
    if config.model.width % 2:
        raise JaxslotsError(f"model.width must be even, not {config.model.width}")


def check(config: ConfigDict) -> None:
    """Raises for settings of `vocals` that cannot work."""
    check_choice("data.name", config.data.name, catalogue.SINGING_DATASETS)
    _check_shared(config)
    check_positive(config, "eval.presence_threshold")
    for key in ("eval.voicing_threshold", "eval.presence_threshold"):
        check_range(config, key, 0, 1)


def check_stems(config: ConfigDict) -> None:
    """Raises for settings of `stems` that cannot work."""
    check_choice("data.name", config.data.name, catalogue.STEM_DATASETS)
    check_choice("model.design", config.model.design, ("recurrent", "band_split"))
    _check_shared(config)
    check_positive(config, "data.renditions", "data.rendition_seconds")
    if not all(-60 <= db <= 60 for db in config.eval.voice_db):
        raise JaxslotsError(f"eval.voice_db takes levels from -60 to 60, not {config.eval.voice_db}")
    if config.model.design == "band_split" and config.model.width > 128 and config.model.width % 128:
        raise JaxslotsError(f"over 128, model.width must be a multiple of it, not {config.model.width}")
