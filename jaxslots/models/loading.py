"""From stored weights to a model."""

import functools
from collections.abc import Mapping
from typing import Any

from etils import epath
from ml_collections import ConfigDict

from jaxslots import pretrained
from jaxslots.errors import JaxslotsError, unknown
from jaxslots.inference.model import Model, Variables
from jaxslots.io import files
from jaxslots.models import complete_config, find_architecture, make_task
from jaxslots.training import export as exports
from jaxslots.training.precision import for_inference
from jaxslots.training.stored import StoredConfig


def load(model: files.PathLike) -> Model:
    """As `jaxslots.load`, without touching how JAX allocates memory."""
    stored, variables = read(model)
    # The check traces the network, which takes a second. A test holds the shipped models to it.
    return make_model(stored.settings, variables, None if model in pretrained.shipped() else model)


def read(model: files.PathLike) -> tuple[StoredConfig, Variables]:
    """What `load` finds, unchecked. It needs no task."""
    if not (path := _locate(model)).is_dir():
        return exports.read(path)
    from jaxslots.training import checkpoints

    return read_config(path), checkpoints.read_variables(path / "checkpoints")


def read_config(model: files.PathLike) -> StoredConfig:
    """As `read`, without the weights."""
    if not (path := _locate(model)).is_dir():
        return exports.read(path)[0]
    from jaxslots.training.workdir import Workdir

    return Workdir(path).read()


def _locate(model: files.PathLike) -> epath.Path:
    shipped = pretrained.shipped()
    path = files.resolve(shipped.get(model, model) if isinstance(model, str) else model)
    if not path.exists():
        if str(model).isidentifier():
            raise JaxslotsError(f"{unknown('model', model, shipped)} There is no such file or folder either")
        raise JaxslotsError(f"{model}: there is no such work directory or weights file")
    return path


def load_local(key: str, name: str, task: str, kind: str) -> Any:
    """The model that the setting `key` names, which must be of `task`. `kind` is what an error calls such a model.

    A stranger's weights may hold that setting, and must not reach the network.
    """
    if files.is_remote(name):
        raise JaxslotsError(f"{key} has to be a shipped model or a local path, not {name}")
    if (model := load(name)).config.task != task:
        raise JaxslotsError(f"{key}: {name} is not {kind}")
    return model


def make_model(
    settings: ConfigDict | Mapping[str, Any], variables: Variables, origin: files.PathLike | None
) -> Model:
    """A model from a config and its weights. Only a user's own model needs its task for that.

    With `origin`, which errors then name, the weights are checked against the config.
    """
    config = complete_config(settings)
    if (architecture := find_architecture(config.task)) is None:
        task = make_task(for_inference(config))
        if origin is not None:
            exports.check_variables(config, task.init, variables, origin)
        return task.model(variables)
    network = architecture.build(for_inference(config))
    if origin is not None:
        exports.check_variables(
            config, functools.partial(architecture.init, config, network), variables, origin
        )
    return architecture.model(config, variables, network)
