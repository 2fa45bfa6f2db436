"""Starts a training run from another model's weights."""

import jax

from jaxslots.errors import JaxslotsError
from jaxslots.models.loading import load
from jaxslots.training.export import check_variables
from jaxslots.training.model import Variables
from jaxslots.training.step import INIT_STREAM, stream
from jaxslots.training.task import Task


def first_variables(task: Task) -> Variables:
    """The weights of `config.init_from`. Of the task's `separate_modules`, those that it lacks start fresh."""
    origin, separate = task.config.init_from, task.separate_modules
    variables = load(origin).variables
    if separate:
        fresh = jax.device_get(jax.jit(task.init)(stream(task.config.seed, INIT_STREAM)))
        if not fresh["params"].keys() & variables["params"].keys():
            raise JaxslotsError(f"init_from={origin}: it has none of this model's modules")
        merged = {}
        for collection, modules in fresh.items():
            stored = variables.get(collection, {})
            may_be_missing = {name: tree for name, tree in modules.items() if name in separate}
            wanted = {name: tree for name, tree in stored.items() if name in modules or name not in separate}
            merged[collection] = may_be_missing | wanted
        variables = merged
    check_variables(task.config, task.init, variables, f"init_from={origin}")
    return variables
