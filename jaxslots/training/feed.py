"""Training batches, on the devices before the step asks for them."""

import contextlib
import functools
import time
from collections.abc import Mapping, Sequence

import jax
from ml_collections import ConfigDict

from jaxslots.data import catalogue, pipeline, workers
from jaxslots.errors import JaxslotsError
from jaxslots.training import mesh as meshes
from jaxslots.training.step import Trainer
from jaxslots.training.task import Task


class Feed(contextlib.AbstractContextManager["Feed"]):
    """Batches from step `start` on. `waited` is the time that `next` has spent blocked on the host's reader."""

    def __init__(self, trainer: Trainer, start: int, stop: int) -> None:
        task, config, self._mesh = trainer.task, trainer.config, trainer.mesh
        if not len(examples := task.examples("train")):
            raise JaxslotsError("the train split has no examples")
        rows, steps = meshes.host_rows(trainer.mesh, config.batch_size), range(start, stop)
        size = len(rows) * sum(array.size * array.dtype.itemsize for array in task.example_shapes().values())
        self.workers = config.data.workers
        if self.workers < 0:  # On a CPU, the step needs the cores.
            self.workers = 0 if self._mesh.local_devices[0].platform == "cpu" else workers.choose_count(size)
        if self.workers:
            settings = config.copy_and_resolve_references()
            reopen = functools.partial(_reopen, type(task), settings, catalogue.OWN, rows, len(examples))
            self._batches = workers.batches(reopen, steps, self.workers, size)
        else:
            self._batches = pipeline.training_batches(
                examples,
                batch_size=config.batch_size,
                rows=rows,
                seed=config.seed,
                steps=steps,
                threads=config.data.threads,
            )
        self.waited = 0.0

    def __next__(self) -> dict[str, jax.Array]:
        started = time.perf_counter()
        rows = next(self._batches)
        self.waited += time.perf_counter() - started
        return meshes.put_batch(self._mesh, rows)

    def __exit__(self, *failure: object) -> None:
        self._batches.close()


def _reopen(
    kind: type[Task], config: ConfigDict, builders: Mapping[str, type], rows: Sequence[int], count: int
) -> workers.BatchMaker:
    """A worker builds the task anew, since open files cannot be sent to it."""
    for name, builder in builders.items():
        catalogue.dataset(name)(builder)
    task = kind(config)
    task.prepare()
    if len(examples := task.examples("train")) != count:
        raise JaxslotsError(
            f"an input worker finds {len(examples)} training examples, and the trainer {count}; "
            "with data.workers, a task's examples must follow from its config"
        )
    return pipeline.training_batch_maker(examples, batch_size=config.batch_size, rows=rows, seed=config.seed)
