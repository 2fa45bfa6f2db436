"""The jitted training step, the same for a run, a benchmark and a compilation for a pod."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, Key, PyTree

from jaxslots.inference.model import Arrays, Variables
from jaxslots.training import mesh as meshes
from jaxslots.training.compiler import compiler_options, in_native_dtype
from jaxslots.training.optimizer import frozen, make_optimizer, make_schedule
from jaxslots.training.task import Task

State = dict[str, Any]  # "variables", and "progress": the step and the optimiser's state.
Metrics = dict[str, Array]

# Separate streams of random numbers, all from the one seed.
INIT_STREAM, TRAIN_STREAM, EVAL_STREAM = range(3)


def stream(seed: int, which: int) -> Key[Array, ""]:
    """The root key of one of a run's random streams, such as `INIT_STREAM`."""
    return jax.random.fold_in(jax.random.key(seed), which)


def example_keys(mesh: Mesh, key: Key[Array, ""], numbers: Int[Array, " batch"]) -> Key[Array, " batch"]:
    """A key that depends on the example's number alone, not on the device or microbatch that gets it."""
    numbers = jax.lax.with_sharding_constraint(numbers, meshes.by_example(mesh))
    return jax.vmap(functools.partial(jax.random.fold_in, key))(numbers)


class Trainer:
    """A task on a mesh. `step(state, batch, constants, stop)` consumes the state and returns the next."""

    def __init__(self, task: Task, devices: Sequence[jax.Device] | None = None) -> None:
        self.task, self.config = task, task.config
        self.mesh = meshes.make_mesh(self.config.parameter_shards, devices)
        meshes.check_batch(self.mesh, self.config.batch_size, self.config.microbatches)
        self._optimizer = make_optimizer(self.config)
        self.state_shapes = meshes.shard_state(self.mesh, jax.eval_shape(self._init, None))
        self._loss = in_native_dtype(task, self.mesh).loss
        self._statistics_by_device = (
            self.config.batch_statistics == "device" and "batch_stats" in self.state_shapes["variables"]
        )
        shardings = jax.tree.map(lambda array: array.sharding, self.state_shapes)
        self._start = jax.jit(self._init, out_shardings=shardings, donate_argnums=0)
        options = compiler_options(self.mesh, self.config.deterministic)
        outputs = (shardings, meshes.replicated(self.mesh))
        self.step = jax.jit(self._step, out_shardings=outputs, donate_argnums=0, compiler_options=options)

    def init(self, variables: Variables | None = None) -> State:
        """The state at step 0: with random weights, or with these, which every host holds."""

        def placed(array: np.ndarray, like: jax.ShapeDtypeStruct) -> Array:
            return jax.make_array_from_callback(
                like.shape, like.sharding, array.astype(like.dtype).__getitem__
            )

        return self._start(variables and jax.tree.map(placed, variables, self.state_shapes["variables"]))

    def pace(self, metrics: Metrics) -> None:
        """Call after each step. Accelerators are left to run ahead of the host. A CPU is waited for, since a
        queued step already holds its temporaries there, and there is no idle device to feed."""
        if self.mesh.local_devices[0].platform == "cpu":
            jax.block_until_ready(metrics)

    def stop_flag(self, stop: bool) -> jax.Array:
        """This host's vote to stop. The step tells every host whether any has voted so."""
        votes = np.full(len(self.mesh.local_devices), stop, np.float32)
        return jax.make_array_from_process_local_data(meshes.by_example(self.mesh), votes)

    def input_shapes(self) -> tuple[PyTree[jax.ShapeDtypeStruct], ...]:
        """The arguments of `step`, to lower it with no example in hand."""
        split, whole = meshes.by_example(self.mesh), meshes.replicated(self.mesh)
        batch = {
            name: jax.ShapeDtypeStruct((self.config.batch_size, *array.shape), array.dtype, sharding=split)
            for name, array in self.task.example_shapes().items()
        }
        constants = jax.eval_shape(lambda arrays: arrays, self.task.constants())
        constants = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=whole), constants)
        return (
            self.state_shapes,
            batch,
            constants,
            jax.ShapeDtypeStruct((self.mesh.size,), np.float32, sharding=split),
        )

    def _init(self, variables: Variables | None) -> State:
        variables = dict(variables or self.task.init(stream(self.config.seed, INIT_STREAM)))
        progress = {"step": jnp.zeros((), jnp.int32), "optimizer": self._optimizer.init(variables["params"])}
        return {"variables": variables, "progress": progress}

    def _step(
        self, state: State, batch: Arrays, constants: Arrays, stop: Float[Array, " devices"]
    ) -> tuple[State, Metrics]:
        variables, step = state["variables"], state["progress"]["step"]
        key = jax.random.fold_in(stream(self.config.seed, TRAIN_STREAM), step)
        keys = example_keys(self.mesh, key, jnp.arange(self.config.batch_size))
        gradients, metrics, updated = self._accumulate(
            variables, (batch, keys), constants, step / self.config.steps
        )
        with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):  # It tells Muon the platform.
            changes, optimizer = self._optimizer.update(
                gradients, state["progress"]["optimizer"], variables["params"]
            )
        variables = {**updated, "params": optax.apply_updates(variables["params"], changes)}
        metrics |= {
            "gradient_norm": optax.tree.norm(gradients),
            "learning_rate": jnp.asarray(make_schedule(self.config)(step)),
            "stop": stop.sum(),
        }
        return {"variables": variables, "progress": {"step": step + 1, "optimizer": optimizer}}, metrics

    def _unless_frozen(self, collection: PyTree, otherwise: PyTree) -> PyTree:
        """A frozen module needs no backward pass, and keeps its batch statistics."""
        if not (patterns := self.config.optimizer.freeze):
            return collection
        return jax.tree.map(
            lambda kept, new, old: old if kept else new, frozen(patterns, collection), collection, otherwise
        )

    def _accumulate(
        self,
        variables: Variables,
        inputs: tuple[Arrays, Key[Array, " batch"]],
        constants: Arrays,
        progress: Float[Array, ""],
    ) -> tuple[PyTree, Metrics, Variables]:
        """Mean gradients and metrics, and the variables with their new statistics."""
        count = self.config.microbatches

        def objective(
            params: PyTree, variables: Variables, inputs: Any
        ) -> tuple[Array, tuple[Metrics, Variables]]:
            if not self._statistics_by_device:
                # Sharded parameters are gathered, so that the compiler never moves activations instead.
                params = jax.lax.with_sharding_constraint(params, meshes.replicated(self.mesh))
            params = self._unless_frozen(params, jax.lax.stop_gradient(params))
            loss = self._loss({**variables, "params": params}, inputs[0], constants, inputs[1], progress)
            metrics = {
                name: jnp.mean(values, dtype=jnp.float32)
                for name, values in {"loss": loss.value, **loss.metrics}.items()
            }
            state = {
                name: self._unless_frozen(new, variables.get(name, new)) for name, new in loss.state.items()
            }
            return metrics["loss"] / count, (metrics, state)

        def differentiate(variables: Variables, inputs: Any) -> tuple[PyTree, tuple[Metrics, Variables]]:
            return jax.grad(objective, has_aux=True)(variables["params"], variables, inputs)

        def one(carry: tuple[PyTree, Variables], inputs: Any) -> tuple[tuple[PyTree, Variables], Metrics]:
            with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):  # For the layers, both ways.
                run = _mean_over_devices(differentiate) if self._statistics_by_device else differentiate
                gradients, (metrics, state) = run(carry[1], inputs)
            return (optax.tree.add(carry[0], gradients), {**carry[1], **state}), metrics

        start = (optax.tree.zeros_like(variables["params"]), variables)
        if count == 1:
            (gradients, updated), metrics = one(start, inputs)
        else:
            # Each microbatch takes every `count`th row, so that no example changes device.
            parts = jax.tree.map(
                lambda array: array.reshape(-1, count, *array.shape[1:]).swapaxes(0, 1), inputs
            )
            (gradients, updated), metrics = jax.lax.scan(one, start, parts)
        return gradients, {name: value.mean() for name, value in metrics.items()}, updated


def _mean_over_devices(function: Callable[[Variables, Any], PyTree]) -> Callable[[Variables, Any], PyTree]:
    """Each device runs `function` as if its own examples were the whole batch."""
    axes = jax.sharding.get_abstract_mesh().axis_names

    def averaged(variables: Variables, inputs: Any) -> PyTree:
        results = function(variables, inputs)
        return optax.tree.cast_like(jax.lax.pmean(results, axes), results)

    whole = PartitionSpec()
    return jax.shard_map(averaged, in_specs=(whole, PartitionSpec(axes)), out_specs=whole, check_vma=False)
