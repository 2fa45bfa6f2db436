"""An MLP over every pair of a slot and a cell, in chunks of cells whose activations stay on the chip.

Writing a layer's activations to a TPU's main memory takes longer than computing them twice.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxslots.devices import platform

Layer = tuple[Float[Array, "inputs outputs"], Float[Array, " outputs"]]  # A kernel and a bias.

_CHUNK_VALUES = 1 << 23  # In one layer's activations: 16 MB of a v5e's 128.
_FEWEST_OUTPUTS = 8  # XLA takes a product with one column off the matrix unit, and it is then 3 times slower.


def apply(
    of_slots: Float[Array, "batch slots width"],
    of_cells: Float[Array, "cells width"],
    layers: Sequence[Layer],
) -> Float[Array, "batch slots cells"]:
    """`layers`, each after a ReLU, of the sum of a slot's and a cell's vector. The last layer has one output."""
    batch, slots, width = of_slots.shape
    devices = batch // platform.rows_per_device(batch)
    # With its own copy of the weights, each device sums their gradients alone. They are all-reduced after the loop.
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (devices, *x.shape)), (of_cells, layers))
    return jax.vmap(_in_chunks)(of_slots.reshape(devices, -1, width), *copies).reshape(batch, slots, -1)


def _in_chunks(
    of_slots: Float[Array, "slots width"], of_cells: Float[Array, "cells width"], layers: Sequence[Layer]
) -> Float[Array, "slots cells"]:
    cells, width = of_cells.shape
    chunks = min(-(-cells * of_slots.size // _CHUNK_VALUES), cells)
    *hidden_layers, (last_kernel, last_bias) = layers
    last_kernel = jax.lax.optimization_barrier(jnp.pad(last_kernel, ((0, 0), (0, _FEWEST_OUTPUTS - 1))))

    def run(chunk: Float[Array, "chunk width"]) -> Float[Array, "chunk slots"]:
        hidden = jax.nn.relu(chunk[:, None] + of_slots)
        for kernel, bias in hidden_layers:  # Cast here, so that the chunks' gradients are summed in float32.
            hidden = jax.nn.relu(hidden @ kernel.astype(hidden.dtype) + bias.astype(hidden.dtype))
        return jax.lax.optimization_barrier(hidden @ last_kernel.astype(hidden.dtype))[..., 0]

    padded = jnp.pad(of_cells, ((0, -cells % chunks), (0, 0))).reshape(chunks, -1, width)
    values = jax.lax.map(jax.checkpoint(run, prevent_cse=False), padded)
    return values.reshape(-1, len(of_slots))[:cells].T + last_bias.astype(values.dtype)
