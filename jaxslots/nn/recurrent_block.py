"""A light recurrent block, which networks run along each axis of a grid in turn."""

import functools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.nn.gru import scan_unroll
from jaxslots.nn.norm import unit_rms
from jaxslots.nn.patches import Grid
from jaxslots.nn.products import Linear, exact, flat_operands, materialized, product


class RecurrentBlock(nn.Module):
    """A residual block that runs a recurrent unit of one gate both ways along the first axis.

    Attributes:
        memory: The largest first bias of the gate. At 1 a unit remembers about 8 steps, and at 2 about 55.
    """

    memory: float
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, grid: Float[Array, "steps *rest dim"]) -> Float[Array, "steps *rest dim"]:
        dim, size = grid.shape[-1], grid.shape[-1] // 2
        inputs = unit_rms(grid).reshape(len(grid), -1, dim) if flat_operands() else unit_rms(grid)
        init = nn.initializers.variance_scaling(0.4, "fan_in", "normal")
        first_bias = jnp.concatenate([jnp.linspace(-0.5, self.memory, size), jnp.zeros(size)])
        states = [
            recur(
                inputs,
                self.param(f"{way}_input", lambda key: {"kernel": init(key, (dim, 2 * size))})["kernel"],
                self.param(f"{way}_state", lambda key: {"kernel": init(key, (size, 2 * size))})["kernel"],
                self.param(f"{way}_bias", lambda key: first_bias),
                reverse=way == "backward",
                dtype=self.dtype,
            )
            for way in ("forward", "backward")
        ]
        gated = jnp.concatenate(states, -1) * (1 + Linear(2 * size, 1.0, self.dtype, name="gate")(inputs))
        return grid + Linear(dim, 0.5, self.dtype, name="output")(gated).reshape(grid.shape)


class GridModule(nn.Module):
    """The base of a compact module over a grid of tokens, whose layers all multiply in `dtype`."""

    dtype: DTypeLike

    def linear(self, name: str, x: Array, features: int, scale: float = 1.0) -> Array:
        return Linear(features, scale, self.dtype, name=name)(x)

    def along_time(self, name: str, grid: Grid) -> Grid:
        return RecurrentBlock(2.0, self.dtype, name=name)(grid.swapaxes(0, 1)).swapaxes(0, 1)


def recur(
    inputs: Float[Array, "steps *rows dim"],
    input_kernel: Float[Array, "dim 2*size"],
    state_kernel: Float[Array, "size 2*size"],
    bias: Float[Array, " 2*size"],
    reverse: bool,
    dtype: DTypeLike,
) -> Float[Array, "steps *rows size"]:
    """state = keep * state + (1 - keep) * new. One tanh gives both `new` and, moved to (0, 1), `keep`."""
    times = functools.partial(product, "...i,io->...o", dtype=dtype)
    summed = functools.partial(product, "...i,...o->io", dtype=dtype)

    flat, unroll = flat_operands(), scan_unroll()

    def gates(squashed: Array) -> tuple[Array, Array]:
        keep, new = jnp.split(squashed, 2, -1)
        return 0.5 + 0.5 * keep, new

    # The weights' gradients are matmuls after the loop, not sums inside it.
    @jax.custom_gradient
    def run(inputs: Array, input_kernel: Array, state_kernel: Array, bias: Array) -> tuple[Array, Callable]:
        def step(state: Array, given: Array) -> tuple[Array, Any]:
            squashed = jnp.tanh(times(given, input_kernel) + times(state, state_kernel) + bias)
            keep, new = gates(squashed)
            return (after := keep * state + (1 - keep) * new), (after, state, squashed)

        start = jnp.zeros_like(inputs, jnp.float32, (*inputs.shape[1:-1], len(state_kernel)))
        _, (states, before, squashed) = jax.lax.scan(step, start, inputs, reverse=reverse, unroll=unroll)

        def backward(cotangents: Array) -> tuple[Array, ...]:
            transposed = materialized(state_kernel.T)

            def back(carried: Array, saved: tuple[Array, Array, Array]) -> tuple[Array, Array]:
                total, (keep, new) = carried + saved[0], gates(saved[2])
                to_sum = jnp.concatenate([0.5 * total * (saved[1] - new), total * (1 - keep)], -1)
                to_sum *= 1 - saved[2] ** 2
                return total * keep + times(to_sum, transposed), to_sum

            _, to_sums = jax.lax.scan(
                back, start, (cotangents, before, squashed), reverse=not reverse, unroll=unroll
            )
            if not flat:
                to_bias = to_sums.sum(range(to_sums.ndim - 1))
                return (
                    times(to_sums, input_kernel.T),
                    summed(inputs, to_sums),
                    summed(before, to_sums),
                    to_bias,
                )
            to_sums = to_sums.reshape(-1, len(bias))
            return (
                times(to_sums, materialized(input_kernel.T)).reshape(inputs.shape),
                summed(inputs.reshape(len(to_sums), -1), to_sums),
                summed(before.reshape(len(to_sums), -1), to_sums),
                exact(jax.lax.optimization_barrier(jnp.ones(len(to_sums))), to_sums),
            )

        return states, backward

    return run(inputs, input_kernel, state_kernel, bias)
