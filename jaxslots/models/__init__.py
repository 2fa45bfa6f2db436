"""The model families, and the way from a config to its task or its architecture.

Inside a family, imports run one way: settings <- networks <- inference <- scores <- task.
"""

import importlib
import pkgutil
from collections.abc import Mapping
from importlib import metadata
from typing import TYPE_CHECKING, Any

from ml_collections import ConfigDict

from jaxslots.errors import JaxslotsError
from jaxslots.training.config import override
from jaxslots.training.task import TASKS, Task

if TYPE_CHECKING:
    from jaxslots.models.architecture import Architecture

# For each task's name: the module that defines the task, and its `Architecture`. Both are imported on first use.
_BUILT_IN = {
    "musicslots": ("musicslots.task", "musicslots.inference:MUSICSLOTS"),
    "named_slots": ("musicslots.supervised_task", "musicslots.inference:NAMED_SLOTS"),
    "autoencoder": ("musicslots.baseline_tasks", "musicslots.inference:AUTOENCODER"),
    "supervised_cnn": ("musicslots.baseline_tasks", "musicslots.inference:SUPERVISED_CNN"),
    "audioslots": ("audioslots.task", "audioslots.inference:AUDIOSLOTS"),
    "jointist": ("jointist.task", "jointist.inference:JOINTIST"),
    "vocals": ("vocals.task", "vocals.inference:VOCALS"),
    "stems": ("vocals.stems_task", "vocals.stems_inference:STEMS"),
    "demix": ("demix.task", "demix.inference:DEMIX"),
    "piano": ("piano.task", "piano.inference:PIANO"),
    "analysis": ("analysis.task", "analysis.inference:ANALYSIS"),
}


def find_architecture(name: object) -> "Architecture | None":
    """The architecture of the built-in task of this name, or None if there is no such task."""
    if not isinstance(name, str) or name not in _BUILT_IN:
        return None
    return pkgutil.resolve_name(f"{__name__}.{_BUILT_IN[name][1]}")


def task_class(name: object) -> type[Task]:
    """A built-in task, one that this process has defined, or one that an installed package offers.

    A stored config only ever names a task: opening a stranger's weights must not import what they choose.
    """
    if not isinstance(name, str) or not name:
        raise JaxslotsError(
            "the config names no task; start it from jaxslots.get_config or Task.default_config"
        )
    if name in _BUILT_IN:
        importlib.import_module(f"{__name__}.{_BUILT_IN[name][0]}")
    elif name not in TASKS:
        for entry in metadata.entry_points(group="jaxslots.tasks", name=name):
            entry.load()
    if name not in TASKS:
        raise JaxslotsError(
            f"unknown task {name!r}. If it is your own, name its file with --code FILE.py, or in Python import it first"
        )
    return TASKS[name]


def complete_config(settings: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """The task's defaults with `settings` laid over them, so that a key added since they were stored is there."""
    name: Any = settings.get("task")
    architecture = find_architecture(name)
    defaults = architecture.default_config(name) if architecture else task_class(name).default_config()
    return override(defaults, settings)


def make_task(settings: ConfigDict | Mapping[str, Any]) -> Task:
    """The task that a config names, with its settings checked and its network built. No data is read."""
    config = complete_config(settings)
    return task_class(config.task)(config)
