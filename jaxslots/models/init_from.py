"""Starts a training run from another model's architecture and weights, or from those of a first stage."""

import gc
from collections.abc import Collection
from typing import Any

import jax
from jaxtyping import Array, Key
from ml_collections import ConfigDict

from jaxslots.errors import JaxslotsError, Stopped, warn
from jaxslots.inference.model import Variables
from jaxslots.models import complete_config, find_architecture, task_class
from jaxslots.models.loading import read, read_config
from jaxslots.training import loop
from jaxslots.training.config import flatten, override
from jaxslots.training.export import check_sizes, check_variables
from jaxslots.training.step import INIT_STREAM, stream
from jaxslots.training.task import Task
from jaxslots.training.workdir import Workdir


def inherited_keys(config: ConfigDict, unchosen: Collection[str]) -> set[str]:
    """The settings that describe a model, and not its training, of those that the user has left alone."""
    if not config.init_from:
        return set()
    if not config.preset:  # Of a user's own task, what has its default.
        defaults = flatten(task_class(config.task).default_config())
        unchosen = {key for key, value in defaults.items() if config[key] == value} - {*config.chosen}
    describing = {key for key in unchosen if key.startswith(("model.", "eval.")) or key == "data.sources"}
    # With `eval.stems`, the presets of a fine-tuned model would not be its own.
    return describing - {"eval.examples", "eval.examples_in_training", "eval.stems"}


def inherited(config: ConfigDict, keys: Collection[str]) -> ConfigDict:
    """`config`, with the values that the model `config.init_from` has for these keys."""
    if not keys:
        return config
    settings: Any = read_config(config.init_from).settings
    if settings["task"] == config.task or find_architecture(settings["task"]):
        settings = complete_config(settings)
    config = override(config, {key: value for key, value in flatten(settings).items() if key in keys})
    check_sizes(f"init_from={config.init_from}", config)
    return config


def train(task: Task, workdir: Workdir, profile: bool) -> None:
    """A whole training: the task's first stage, if it has one and no `init_from`, and then the run."""
    stage = None if task.config.init_from else task.first_stage()

    def start() -> Variables:
        if stage is None:
            return first_variables(task)
        loop.say(f"First stage: {stage.steps} steps, in {workdir.first_stage}")
        if number := loop.train(type(task)(stage), workdir.first_stage, profile):
            raise Stopped("stopped after the first stage and saved; the same command resumes", number)
        gc.collect()  # The stage's arrays are still on the devices.
        loop.say(f"Second stage: {task.config.steps} steps, in {workdir.path}")
        return first_variables(type(task)(override(task.config, {"init_from": workdir.first_stage})))

    loop.train(task, workdir.path, profile, start if stage is not None or task.config.init_from else None)


def first_variables(task: Task) -> Variables:
    """The weights of `config.init_from`. Of the task's `separate_modules`, those that it lacks start fresh."""
    origin, separate = task.config.init_from, task.separate_modules
    _, variables = read(origin)
    if separate:
        key = stream(task.config.seed, INIT_STREAM)
        shapes = jax.eval_shape(task.init, key)
        ours, theirs = shapes["params"].keys(), variables.get("params", {}).keys()
        if not ours & theirs:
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
        if dropped := sorted((theirs - ours) & {*separate}):
            warn(f"this config has no place for {', '.join(dropped)} of {origin}, which the new model loses")
        if fresh["params"]:
            loop.say(f"{origin} has no {', '.join(fresh['params'])}, which starts untrained")
        variables = merged
    check_variables(task.config, task.init, variables, f"init_from={origin}")
    return variables
