"""Times the real training step, with its input pipeline, on the devices at hand."""

import itertools
import time
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxslots.training import mesh as meshes
from jaxslots.training.evaluator import prepare_data
from jaxslots.training.feed import Feed
from jaxslots.training.flops import step_flops
from jaxslots.training.step import Trainer
from jaxslots.training.task import Task

_TARGET_SECONDS, _FEWEST_STEPS, _MOST_STEPS = 5.0, 3, 500


def measure(task: Task, *, one_batch: bool = False) -> tuple[dict[str, Any], str]:
    """The report, and the optimised HLO. With `one_batch` every step gets the same, so that input costs nothing."""
    trainer = Trainer(task)
    prepare_data(task)
    shapes, started = trainer.input_shapes(), time.perf_counter()
    step = trainer.step.lower(*shapes).compile()
    compile_seconds = time.perf_counter() - started
    state, constants = trainer.init(), meshes.put_replicated(trainer.mesh, task.constants())
    go_on = trainer.stop_flag(False)

    with Feed(trainer, 0, 1 if one_batch else 2 + _MOST_STEPS) as feed:
        batches = itertools.repeat(next(feed)) if one_batch else feed

        def timed(count: int) -> tuple[float, float]:
            """The median seconds per step, and the share of time spent waiting for input, paced as in training."""
            nonlocal state
            times, waited, previous = [time.perf_counter()], feed.waited, None
            for _ in range(count):
                state, metrics = step(state, next(batches), constants, go_on)
                trainer.pace(metrics)
                jax.block_until_ready(metrics if count == 1 else previous)
                times.append(time.perf_counter())
                previous = metrics
            return float(np.median(np.diff(times))), (feed.waited - waited) / (times[-1] - times[0])

        timed(1)  # Pays for first-touch allocation.
        count = min(max(round(_TARGET_SECONDS / timed(1)[0]), _FEWEST_STEPS), _MOST_STEPS)
        count = int(multihost_utils.broadcast_one_to_all(np.int32(count)))
        seconds, wait = timed(count)

    report = {
        "platform": jax.devices()[0].device_kind,
        "devices": trainer.mesh.size,
        "batch_size": task.config.batch_size,
        "timed_steps": count,
        "seconds_per_step": seconds,
        "examples_per_second": task.config.batch_size / seconds,
        "flops_per_step": step_flops(task),
        "compile_seconds": compile_seconds,
        "input_wait_fraction": wait,
        "input_workers": feed.workers,
        "input_examples_per_second": input_rate(trainer),
    }
    return report, step.as_text() or ""


def input_rate(trainer: Trainer) -> float:
    """What this host's pipeline delivers when nothing else runs: the median over blocks longer than its buffer."""
    blocks, first = 7, 2 + _MOST_STEPS
    with Feed(trainer, first, 2**31) as feed:
        # Workers deliver in rounds, and hold a few rounds ready. The first block is not timed.
        length = meshes.round_up(16, 4 * feed.workers or 1)
        times = []
        for _ in range(1 + blocks):
            for _ in range(length):
                next(feed)
            times.append(time.perf_counter())
            if len(times) > 3 and times[-1] - times[0] > _TARGET_SECONDS:
                break
    return length * trainer.config.batch_size / jax.process_count() / float(np.median(np.diff(times)))
