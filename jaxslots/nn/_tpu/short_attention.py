"""Attention over very many short sequences, with the sequences in a TPU's lanes.

As matmuls, heads of 8 channels over 17 tokens would fill a hundredth of the matrix unit, and be copied between
layouts around each one. Here every product is elementwise over the sequences.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxslots import platform

Heads = Float[Array, "batch tokens heads dim"]
BatchLast = Float[Array, "dim tokens heads batch"]

_FEWEST_SEQUENCES, _MOST_TERMS = 512, 32


def suits(queries: Heads, keys: Heads) -> bool:
    many = platform.rows_per_device(len(queries)) >= _FEWEST_SEQUENCES
    short = max(queries.shape[1], keys.shape[1], keys.shape[3]) <= _MOST_TERMS
    return platform.target() == "tpu" and many and short


def attend(queries: Heads, keys: Heads, values: Heads) -> Heads:
    return _attend(*(x.swapaxes(0, 3) for x in (queries, keys, values))).swapaxes(0, 3)


def _contract(
    left: Float[Array, "terms rows heads batch"], right: Float[Array, "terms columns heads batch"]
) -> Float[Array, "rows columns heads batch"]:
    """In float32. Written as a chain of additions, it takes a third of the cycles of a reduction."""
    terms = (a.astype(jnp.float32)[:, None] * b.astype(jnp.float32) for a, b in zip(left, right, strict=True))
    return functools.reduce(jnp.add, terms)


@jax.custom_gradient
def _attend(queries: BatchLast, keys: BatchLast, values: BatchLast) -> tuple[BatchLast, Callable]:
    dtype, scale = values.dtype, len(queries) ** -0.5
    weights = jax.nn.softmax(_contract(keys, queries) * scale, 0).astype(dtype)  # [keys, queries, ...]

    def backward(cotangent: BatchLast) -> tuple[BatchLast, ...]:
        to_weights = _contract(values, cotangent)
        to_logits = ((to_weights - (to_weights * weights).sum(0)) * weights * scale).astype(dtype)
        gradients = (
            _contract(keys.swapaxes(0, 1), to_logits),
            _contract(queries.swapaxes(0, 1), to_logits.swapaxes(0, 1)),
            _contract(cotangent.swapaxes(0, 1), weights.swapaxes(0, 1)),
        )
        return tuple(gradient.astype(dtype) for gradient in gradients)

    # Or XLA moves the next reshape into each term, and writes them all out.
    return jax.lax.optimization_barrier(_contract(values.swapaxes(0, 1), weights).astype(dtype)), backward
