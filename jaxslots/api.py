"""The public functions. The command line is a thin layer over them."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ml_collections import ConfigDict

from jaxslots import models
from jaxslots.data.path_keys import PATH_KEYS
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Model
from jaxslots.io import files
from jaxslots.models.loading import load, make_model
from jaxslots.training import config_files, recipe
from jaxslots.training import export as exports
from jaxslots.training.config import flatten, override

if TYPE_CHECKING:
    from jaxslots.models.demix.dictionary import Dictionary

ConfigLike: TypeAlias = files.PathLike | ConfigDict
ModelLike = files.PathLike | Model
Overrides = Mapping[str, Any] | None


def get_config(config: ConfigLike, overrides: Overrides = None) -> ConfigDict:
    """A shipped config or a file of your own, such as "musicslots:paper", with dotted keys overridden."""
    changes = flatten(overrides or {})
    settings = config if isinstance(config, ConfigDict) else config_files.read(config, changes)
    known = flatten(settings)
    # Overriding comes first, so that values derived with `get_ref` follow.
    settings = override(settings, {key: value for key, value in changes.items() if key in known})
    result = recipe.complete(override(models.complete_config(settings), changes), changes)
    # A run is resumed and scored from other folders too.
    for key in PATH_KEYS:
        if value := result.data.get(key):
            absolute = [str(files.resolve(path)) for path in ([value] if isinstance(value, str) else value)]
            result.data[key] = absolute[0] if isinstance(value, str) else tuple(absolute)
    return result


def train(config: ConfigLike, workdir: files.PathLike) -> Model:
    """Trains in `workdir`, resuming the run that is there, and returns the trained model."""
    run_training(get_config(config), workdir)
    return load(files.resolve(workdir))


def run_training(config: ConfigDict, workdir: files.PathLike, profile: bool = False) -> None:
    """As `train`, for a complete config, without loading the result. `profile` records a trace of a few steps."""
    from jaxslots.models.init_from import first_variables
    from jaxslots.training import stages

    stages.train(models.make_task(config), workdir, profile, first_variables)


def load_dictionary(folder: files.PathLike) -> "Dictionary":
    """Recordings of an instrument's notes, named like C#4.wav, as a transcriber that needs no training."""
    from jaxslots.models.demix.dictionary import Dictionary

    return Dictionary.read(folder)


def _reconfigured(model: ModelLike, overrides: Overrides) -> Model:
    loaded = model if isinstance(model, Model) else load(model)
    if not overrides:
        return loaded
    return make_model(get_config(loaded.config, overrides), loaded.variables, "with these overrides")


def evaluate(model: ModelLike, split: str = "test", overrides: Overrides = None) -> dict[str, float]:
    """A model's scores on a split of the data that its config, with `overrides`, names."""
    from jaxslots.training import evaluator

    loaded = _reconfigured(model, overrides)
    return evaluator.evaluate(models.make_task(loaded.config), loaded.variables, split)


def export(model: ModelLike, path: files.PathLike, overrides: Overrides = None) -> None:
    """Writes the weights and the config to one file. It replaces an earlier export, and nothing else."""
    target, loaded = files.resolve(path), _reconfigured(model, overrides)
    if target.is_dir():
        raise JaxslotsError(f"{path} is a folder; name a file, such as {target / 'model.safetensors'}")
    if target.exists() and exports.size_in_bytes(target):
        if not isinstance(model, Model) and Path(target).resolve() == Path(model).resolve():
            raise JaxslotsError(f"{path} is the input; choose another name")
        try:
            exports.read(target)
        except JaxslotsError:
            raise JaxslotsError(f"{path} exists and is not an exported model; choose another name") from None
    exports.write(loaded, target)
