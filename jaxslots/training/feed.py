"""Training batches, on the devices before the step asks for them."""

import contextlib
import time

import jax

from jaxslots.data import pipeline
from jaxslots.errors import JaxslotsError
from jaxslots.training import mesh as meshes
from jaxslots.training.step import Trainer


class Feed(contextlib.AbstractContextManager["Feed"]):
    """Batches from step `start` on. `waited` is the time that `next` has spent blocked on the host's reader."""

    def __init__(self, trainer: Trainer, start: int, stop: int) -> None:
        config, self._mesh = trainer.config, trainer.mesh
        if not len(examples := trainer.task.examples("train")):
            raise JaxslotsError("the train split has no examples")
        self._batches = pipeline.training_batches(
            examples,
            batch_size=config.batch_size,
            rows=meshes.host_rows(trainer.mesh, config.batch_size),
            seed=config.seed,
            steps=range(start, stop),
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
