"""Times the real training step, with its input pipeline, on the devices at hand."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Float

from jaxslots.inference.model import Arrays
from jaxslots.training import mesh as meshes
from jaxslots.training.evaluator import prepare_data
from jaxslots.training.feed import Feed
from jaxslots.training.flops import step_flops
from jaxslots.training.step import Metrics, Trainer
from jaxslots.training.task import Task

_FEWEST_STEPS, _MOST_STEPS = 3, 500


class CompiledStep:
    """A task's step and a fresh state. Calling it on a batch trains that state."""

    def __init__(self, task: Task) -> None:
        self.trainer = trainer = Trainer(task)
        prepare_data(task)
        shapes, started = trainer.input_shapes(), time.perf_counter()
        self.program = trainer.step.lower(*shapes).compile()
        self.compile_seconds, self.flops = time.perf_counter() - started, step_flops(task)
        self.state = trainer.init()
        self._shared = meshes.put_replicated(trainer.mesh, task.constants()), trainer.stop_flag(False)

    def __call__(self, batch: Arrays) -> Metrics:
        self.state, metrics = self.program(self.state, batch, *self._shared)
        self.trainer.pace(metrics)
        return metrics

    def times(self, batches: Iterator[Arrays], seconds: float) -> Float[np.ndarray, " steps"]:
        """Warms up, and times steps for about that long. As in training, the host keeps one step ahead."""
        for _ in range(2):  # The first pays for first-touch allocation.
            started = time.perf_counter()
            jax.block_until_ready(self(next(batches)))
        count = min(max(round(seconds / (time.perf_counter() - started)), _FEWEST_STEPS), _MOST_STEPS)
        count = int(multihost_utils.broadcast_one_to_all(np.int32(count)))
        previous, ends = None, []
        for batch in itertools.islice(batches, 2 + count):
            metrics = self(batch)
            jax.block_until_ready(previous)
            ends.append(time.perf_counter())
            previous = metrics
        jax.block_until_ready(previous)
        return np.diff(ends[1:])


def measure(step: CompiledStep, *, one_batch: bool = False, seconds: float = 5.0) -> dict[str, Any]:
    """With `one_batch`, `seconds_per_step` is of steps that all get the same, so that input costs nothing."""
    size = step.trainer.config.batch_size
    with Feed(step.trainer, 0, 2**31) as feed:
        unfed = step.times(itertools.repeat(next(feed)), seconds) if one_batch else None
        batch_rate = batches_per_second(feed, seconds)  # It also empties the buffer.
        waited, started = feed.waited, time.perf_counter()
        fed = step.times(map(next, itertools.repeat(feed)), seconds)
        wait = (feed.waited - waited) / (time.perf_counter() - started)
    times = fed if unfed is None else unfed
    return {
        "platform": jax.devices()[0].device_kind,
        "jax": jax.__version__,
        "hosts": jax.process_count(),
        "devices": step.trainer.mesh.size,
        "dtype": step.trainer.config.dtype,
        "batch_size": size,
        "timed_steps": len(times),
        "seconds_per_step": float(np.median(times)),
        "examples_per_second": size / float(np.median(times)),
        "examples_per_second_with_input": size / float(fed.mean()),  # Workers deliver in rounds.
        "flops_per_step": step.flops,
        "compile_seconds": step.compile_seconds,
        "peak_bytes_per_device": (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use"),
        "input_data": step.trainer.config.data.name,
        "input_wait_fraction": wait,
        "input_workers": feed.workers,
        "input_examples_per_second": batch_rate * size / jax.process_count(),
    }


def batches_per_second(feed: Feed, seconds: float) -> float:
    """What this host's pipeline delivers when nothing else runs: the median over blocks longer than its buffer."""
    # Workers deliver in rounds, and hold a few rounds ready. The first block is not timed.
    length, times = meshes.round_up(16, 4 * feed.workers or 1), []
    for _ in range(8):
        for _ in range(length):
            next(feed)
        times.append(time.perf_counter())
        if len(times) > 2 and times[-1] - times[0] > seconds:
            break
    return length / float(np.median(np.diff(times)))
