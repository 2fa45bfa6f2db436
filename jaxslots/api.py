"""The public functions. The command line is a thin layer over them."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ml_collections import ConfigDict

from jaxslots import models
from jaxslots.data.path_keys import PATH_KEYS
from jaxslots.devices.memory import allocate_on_demand
from jaxslots.errors import JaxslotsError, warn
from jaxslots.inference.model import Model
from jaxslots.io import files
from jaxslots.models import loading
from jaxslots.training import config_files, recipe
from jaxslots.training import export as exports
from jaxslots.training.config import flatten, override
from jaxslots.training.precision import for_inference

if TYPE_CHECKING:
    from jaxslots.models.demix.dictionary import Dictionary

ConfigLike: TypeAlias = files.PathLike | ConfigDict
ModelLike = files.PathLike | Model
Overrides = Mapping[str, Any] | None


def load(model: files.PathLike) -> Model:
    """A shipped model by name, the newest checkpoint of a work directory, or an exported file.

    A shipped name wins over a folder of that name; write "./chords" for the folder.
    """
    allocate_on_demand()
    return loading.load(model)


def get_config(config: ConfigLike, overrides: Overrides = None) -> ConfigDict:
    """A shipped config or a file of your own, such as "musicslots:paper", with dotted keys overridden."""
    changes = flatten(overrides or {})
    settings = config if isinstance(config, ConfigDict) else config_files.read(config, changes)
    known = flatten(settings)
    # Overriding comes first, so that values derived with `get_ref` follow.
    settings = override(settings, {key: value for key, value in changes.items() if key in known})
    result = _with_absolute_paths(override(models.complete_config(settings), changes))
    if result.data.path or result.data.file:
        from jaxslots.data import travelling

        changes |= (of_file := travelling.changes_for(result, changes, isinstance(config, ConfigDict)))
        result = _with_absolute_paths(override(result, of_file))
    result = recipe.complete(result, changes)
    result.chosen = tuple(sorted({*result.chosen, *changes} - {"chosen"}))
    return result


def _with_absolute_paths(config: ConfigDict) -> ConfigDict:
    """A run is resumed and scored from other folders too."""
    for key in PATH_KEYS:
        if value := config.data.get(key):
            absolute = [str(files.resolve(path)) for path in ([value] if isinstance(value, str) else value)]
            config.data[key] = absolute[0] if isinstance(value, str) else tuple(absolute)
    return config


def train(config: ConfigLike, workdir: files.PathLike) -> Model:
    """Trains in `workdir`, resuming the run that is there, and returns the trained model."""
    run_training(get_config(config), workdir)
    return load(files.resolve(workdir))


def run_training(
    config: ConfigDict, workdir: files.PathLike, profile: bool = False, chosen: Collection[str] | None = None
) -> None:
    """As `train`, for a complete config, without loading the result. `profile` records a trace of a few steps.

    A resumed run keeps its stored settings, but for those that are `chosen`: by default, all that the user has set.
    """
    from jaxslots.models import init_from
    from jaxslots.training import loop
    from jaxslots.training.workdir import Workdir

    unchosen, folder = config_files.unchosen(config), Workdir(workdir)
    inherited = init_from.inherited_keys(config, unchosen)
    left = unchosen | inherited if chosen is None else flatten(config).keys() - {*chosen}
    if folder.has_started():
        settled = folder.resumed(config, models.task_class(config.task).default_config(), left)
        origin = "as the run was started"
    else:
        settled = init_from.inherited(for_own_folder(config), inherited)
        origin = f"to start from {config.init_from}"
    if changed := [
        f"{key}={value}"
        for key, value in flatten(settled).items()
        if value != config[key] and key not in ("dtype", "preset")
    ]:
        loop.say(f"Using {', '.join(changed)}, {origin}")
    if config.preset:
        settled = override(settled, {"chosen": sorted(flatten(config).keys() - left - {"chosen", "preset"})})
    init_from.train(models.make_task(settled), folder, profile)


def for_own_folder(config: ConfigDict) -> ConfigDict:
    """A config that fine-tunes a model, with the data settings that suit its `data.path`."""
    if not config.init_from or config.data.file:
        return config
    from jaxslots.data import own_folder

    changes, unchosen = own_folder.settings_for(config.data), config_files.unchosen(config)
    return override(config, {key: value for key, value in changes.items() if key in unchosen})


def load_dictionary(folder: files.PathLike) -> "Dictionary":
    """Recordings of an instrument's notes, named like C#4.wav, as a transcriber that needs no training."""
    from jaxslots.models.demix.dictionary import Dictionary

    allocate_on_demand()
    return Dictionary.read(folder)


def _reconfigured(model: ModelLike, overrides: Overrides) -> Model:
    loaded = model if isinstance(model, Model) else load(model)
    if not overrides:
        return loaded
    return loading.make_model(get_config(loaded.config, overrides), loaded.variables, "with these overrides")


def evaluate(model: ModelLike, split: str = "test", overrides: Overrides = None) -> dict[str, float]:
    """A model's scores on a split of the data that its config, with `overrides`, names."""
    from jaxslots.data import own_folder
    from jaxslots.training import evaluator

    trained, given = model if isinstance(model, Model) else load(model), flatten(overrides or {})
    loaded = _reconfigured(trained, given)
    config = loaded.config if "dtype" in given else for_inference(loaded.config)
    is_folder = "data.path" in given and not config.data.file
    if is_folder and not trained.config.data.path and models.find_architecture(config.task):
        # The model's data settings are of a folder that this user has never seen.
        changes = own_folder.settings_for(config.data, scoring=split != "train")
        config = override(config, {key: value for key, value in changes.items() if key not in given})
        may_take_all = split == "test" and "held_out" in config.data and "data.held_out" not in given
        if may_take_all and not models.make_task(config).split_size(split):
            warn("the folder is too small to hold out a test split, so all of it is scored")
            config = override(config, {"data.held_out": (0, 1)})
    return evaluator.evaluate(models.make_task(config), loaded.variables, split)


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
