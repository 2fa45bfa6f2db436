"""Gated recurrent units."""

from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.devices import platform


class GRUCell(nn.Module):
    """PyTorch's `GRUCell`, parameter for parameter. Two matmuls, where Flax's own cell has six."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self, state: Float[Array, "*batch dim"], inputs: Float[Array, "*batch features"]
    ) -> Float[Array, "*batch dim"]:
        """The next state."""
        width = 3 * state.shape[-1]
        from_input = nn.Dense(width, dtype=self.dtype, name="input")(inputs)
        return _update(state, from_input, nn.Dense(width, dtype=self.dtype, name="state")(state))


class BiGRU(nn.Module):
    """One layer of PyTorch's bidirectional `GRU`. Both directions run in one scan, which holds a single matmul.

    Attributes:
        features: The size of each direction's state.
    """

    features: int
    dtype: DTypeLike = jnp.float32

    def setup(self) -> None:
        size, init = self.features, nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform", batch_axis=0)
        self.state_kernel = self.param("state_kernel", init, (2, size, 3 * size))
        self.state_bias = self.param("state_bias", nn.initializers.zeros, (2, 1, 3 * size))
        self.input = nn.Dense(6 * size, dtype=self.dtype)

    def __call__(self, inputs: Float[Array, "batch time dim"]) -> Float[Array, "batch time 2*features"]:
        """The forward direction's states, then the backward one's. Both start from zeros."""
        return fused_bigrus([self], [inputs])[0]


def fused_bigrus(
    layers: Sequence[BiGRU], inputs: Sequence[Float[Array, "batch time dim"]]
) -> list[Float[Array, "batch time 2*features"]]:
    """Each layer on its own input, all in one scan. A step costs an accelerator little more for being wider."""
    gates = []
    for layer, x in zip(layers, inputs, strict=True):
        both = layer.input(x).reshape(*x.shape[:2], 2, -1)
        gates += [both[:, :, 0], both[:, ::-1, 1]]
    kernel = jnp.concatenate([layer.state_kernel for layer in layers]).astype(gates[0].dtype)
    bias = jnp.concatenate([layer.state_bias for layer in layers]).astype(gates[0].dtype)
    states = _recur(jnp.stack(gates).transpose(2, 0, 1, 3), kernel, bias)
    return [
        jnp.concatenate([states[:, way], states[::-1, way + 1]], -1).swapaxes(0, 1)
        for way in range(0, len(gates), 2)
    ]


def scan_unroll() -> int:
    """On a GPU, a loop's counter and each array that it fills take a kernel launch a turn."""
    return 8 if platform.target() == "gpu" else 1


def _update(state: Array, from_input: Array, from_state: Array) -> Array:
    (reset_x, keep_x, new_x), (reset_h, keep_h, new_h) = (
        jnp.split(from_input, 3, -1),
        jnp.split(from_state, 3, -1),
    )
    keep = nn.sigmoid(keep_x + keep_h)
    return keep * state + (1 - keep) * jnp.tanh(new_x + nn.sigmoid(reset_x + reset_h) * new_h)


@jax.custom_gradient
def _recur(
    gates: Float[Array, "time ways batch 3*dim"],
    kernel: Float[Array, "ways dim 3*dim"],
    bias: Float[Array, "ways 1 3*dim"],
) -> tuple[Float[Array, "time ways batch dim"], Callable[[Array], tuple[Array, Array, Array]]]:
    """The weights' gradient is one matmul after the loop. JAX's own would add it up, and on a pod all-reduce it,
    at every step."""

    def forward(state: Array, from_input: Array) -> tuple[Array, Any]:
        from_state = state @ kernel + bias
        state = _update(state, from_input, from_state)
        return state, (state, from_state)

    start, unroll = jnp.zeros_like(gates[0, ..., : kernel.shape[1]]), scan_unroll()
    _, (states, from_states) = jax.lax.scan(forward, start, gates, unroll=unroll)

    def backward(cotangents: Array) -> tuple[Array, Array, Array]:
        before, transposed = jnp.concatenate([start[None], states[:-1]]), kernel.swapaxes(1, 2)

        def step(carried: Array, inputs: Any) -> tuple[Array, Any]:
            to_state, to_input, to_product = jax.vjp(_update, *inputs[1:])[1](carried + inputs[0])
            return to_state + to_product @ transposed, (to_input, to_product)

        inputs = (cotangents, before, gates, from_states)
        _, (to_inputs, to_products) = jax.lax.scan(step, start, inputs, reverse=True, unroll=unroll)
        to_bias = to_products.sum((0, 2), jnp.float32)[:, None].astype(bias.dtype)
        return to_inputs, jnp.einsum("tdbi,tdbo->dio", before, to_products), to_bias

    return states, backward
