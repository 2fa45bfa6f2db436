"""Starts a training run from another model's weights."""

import jax
from jaxtyping import Array, Key

from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Variables
from jaxslots.models.loading import load
from jaxslots.training.export import check_variables
from jaxslots.training.step import INIT_STREAM, stream
from jaxslots.training.task import Task


def first_variables(task: Task) -> Variables:
    """The weights of `config.init_from`. Of the task's `separate_modules`, those that it lacks start fresh."""
    origin, separate = task.config.init_from, task.separate_modules
    variables = load(origin).variables
    if separate:
        key = stream(task.config.seed, INIT_STREAM)
        shapes = jax.eval_shape(task.init, key)
        if not shapes["params"].keys() & variables["params"].keys():
            raise JaxslotsError(f"init_from={origin}: it has none of this model's modules")

        def lacking(key: Key[Array, ""]) -> Variables:
            """Only these are compiled, which is much quicker than the whole model."""
            return {
                collection: {
                    name: modules[name]
                    for name in separate
                    if name in modules and name not in variables.get(collection, {})
                }
                for collection, modules in task.init(key).items()
            }

        fresh, merged = jax.device_get(jax.jit(lacking)(key)), {}
        for collection, modules in shapes.items():
            stored = variables.get(collection, {})
            wanted = {name: tree for name, tree in stored.items() if name in modules or name not in separate}
            merged[collection] = fresh[collection] | wanted
        variables = merged
    check_variables(task.config, task.init, variables, f"init_from={origin}")
    return variables
