"""Runs a task's pure functions over a split, counting every example once whatever the devices."""

import contextlib
import functools
import hashlib
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import tqdm
from jax.sharding import Mesh

from jaxslots.data import pipeline
from jaxslots.devices.platform import CPU_OPTIONS
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Arrays, Variables
from jaxslots.training import hosts
from jaxslots.training import mesh as meshes
from jaxslots.training.step import EVAL_STREAM, example_keys, stream
from jaxslots.training.task import PerExample, Task

_HASHED_BYTES, _HASHED_EXAMPLES = 64 << 20, (256, 20_000)


class MeshEvaluator:
    """The `Evaluator` that the loop and `jaxslots.evaluate` give a task. It shards each batch over the mesh."""

    def __init__(
        self, task: Task, mesh: Mesh, variables: Variables, constants: Arrays, in_training: bool
    ) -> None:
        self.variables, self.in_training = variables, in_training
        self.limit = task.config.eval.examples_in_training if in_training else task.config.eval.examples
        self._task, self._mesh, self._constants = task, mesh, constants
        self._batch_size = meshes.round_up(
            max(task.config.batch_size // task.config.microbatches, 1), mesh.size
        )
        self._compiled = functools.cache(self._compile)

    def __call__(self, function: PerExample, split: str, limit: int | None = None) -> dict[str, np.ndarray]:
        """Joins what `function(variables, batch, constants, keys)` returns for each example, on every host."""
        examples = self._task.examples(split)
        count = min((self.limit if limit is None else limit) or len(examples), len(examples))
        if not count:
            raise JaxslotsError(f"the {split} split has no examples")
        size, rows = self._batch_size, meshes.host_rows(self._mesh, self._batch_size)
        batches = pipeline.evaluation_batches(
            examples, count=count, batch_size=size, rows=rows, threads=self._task.config.data.threads
        )
        hidden = True if self.in_training or not hosts.is_leader() else None
        outputs: list[Arrays] = []
        with (
            contextlib.closing(batches),
            tqdm.tqdm(desc=split, total=count, disable=hidden, leave=False) as bar,
        ):
            for number, batch in enumerate(batches):
                batch = meshes.put_batch(self._mesh, batch)
                outputs.append(
                    self._compiled(function)(self.variables, batch, self._constants, number * size)
                )
                if number:  # Fetching one batch behind keeps the devices busy.
                    outputs[-2] = jax.device_get(outputs[-2])
                bar.update(min(size, count - number * size))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *outputs)

    def _compile(self, function: PerExample) -> Callable[..., Arrays]:
        def run(variables: Variables, batch: Arrays, constants: Arrays, first: int) -> Arrays:
            numbers = first + jnp.arange(self._batch_size)
            keys = example_keys(self._mesh, stream(self._task.config.seed, EVAL_STREAM), numbers)
            with jax.sharding.use_abstract_mesh(self._mesh.abstract_mesh):  # For `batchwise`.
                return function(variables, batch, constants, keys)

        return jax.jit(run, out_shardings=meshes.replicated(self._mesh), compiler_options=CPU_OPTIONS)


def prepare_data(task: Task, split: str | None = None) -> str:
    """The first host builds the data before the others look, in case they share its disk."""
    prepare = task.prepare if split is None else functools.partial(task.prepare_split, split)
    hosts.on_leader(prepare)
    return hosts.on_every_host(prepare)


def hash_examples(task: Task) -> str:
    """A fingerprint of the constants and the training examples. A large set that is read lazily is sampled."""
    examples, stride = task.examples("train"), 1
    if not isinstance(examples, list | tuple):
        size = sum(array.size * array.dtype.itemsize for array in task.example_shapes().values())
        stride = max(len(examples) // np.clip(_HASHED_BYTES // max(size, 1), *_HASHED_EXAMPLES), 1)

    def digest(numbers: range) -> str:
        summary = hashlib.sha256(str(len(examples)).encode())
        for arrays in itertools.chain([task.constants()], (examples[number] for number in numbers)):
            for array in jax.tree.leaves(dict(arrays)):
                summary.update(np.asarray(array).tobytes())
        return summary.hexdigest()[:16]

    numbers = range(0, len(examples), stride)
    if digest(numbers[:16]) == digest(numbers[:16]):
        return digest(numbers)
    # Examples that are drawn anew at each reading can be told only by their number and their folder.
    return digest(range(0)) + task.config.data.path


def evaluate(task: Task, variables: Variables, split: str) -> dict[str, float]:
    """The task's scores for these weights on a split, using every device. The data is built if need be."""
    mesh = meshes.make_mesh()
    prepare_data(task, split)
    task.examples(split)  # A mistyped split fails before any work.
    variables, constants = meshes.put_replicated(mesh, (variables, task.constants()))
    return task.evaluate(MeshEvaluator(task, mesh, variables, constants, in_training=False), split)
