"""The model families, and the way from a config to its task."""

import importlib
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from ml_collections import ConfigDict

from jaxslots.errors import JaxslotsError, unknown
from jaxslots.training.config import override
from jaxslots.training.task import TASKS, Task

_BUILT_IN = {
    "musicslots": "jaxslots.models.musicslots.task",
    "named_slots": "jaxslots.models.musicslots.named_task",
    "autoencoder": "jaxslots.models.musicslots.baseline_tasks",
    "supervised_cnn": "jaxslots.models.musicslots.baseline_tasks",
    "audioslots": "jaxslots.models.audioslots.task",
    "jointist": "jaxslots.models.jointist.task",
    "demix": "jaxslots.models.demix.task",
    "piano": "jaxslots.models.demix.piano_task",
    "analysis": "jaxslots.models.analysis.task",
}


def task_class(name: object) -> type[Task]:
    """A built-in task, one that this process has defined, or one that an installed package offers.

    A stored config only ever names a task: opening a stranger's weights must not import what they choose.
    """
    if not isinstance(name, str) or not name:
        raise JaxslotsError(
            "the config names no task; start it from jaxslots.get_config or Task.default_config"
        )
    if name in _BUILT_IN:
        importlib.import_module(_BUILT_IN[name])
    elif name not in TASKS:
        for entry in metadata.entry_points(group="jaxslots.tasks", name=name):
            entry.load()
    if name not in TASKS:
        raise JaxslotsError(
            f"{unknown('task', name, {*_BUILT_IN, *TASKS})} A task of your own must be imported first"
        )
    return TASKS[name]


def complete_config(settings: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """The task's defaults with `settings` laid over them, so that a key added since they were stored is there."""
    return override(task_class(settings.get("task")).default_config(), settings)


def make_task(settings: ConfigDict | Mapping[str, Any]) -> Task:
    config = complete_config(settings)
    return task_class(config.task)(config)
