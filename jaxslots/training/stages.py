"""A whole training: a first stage if the task has one, then the run."""

import gc
from collections.abc import Callable

from jaxslots.errors import Stopped
from jaxslots.inference.model import Variables
from jaxslots.io import files
from jaxslots.training import loop
from jaxslots.training.config import override
from jaxslots.training.task import Task
from jaxslots.training.workdir import Workdir


def train(
    task: Task, path: files.PathLike, profile: bool, first_variables: Callable[[Task], Variables]
) -> None:
    """`first_variables(task)` gives the weights that the task's `init_from` names."""
    workdir = Workdir(path)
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

    loop.train(task, path, profile, start if stage is not None or task.config.init_from else None)
