"""Self-attention over very many short sequences, with the sequences in a TPU's lanes.

As matmuls, heads of 8 channels over 17 tokens would fill a hundredth of the matrix unit, and be copied between
layouts around each one. Here every product is elementwise over the heads and the sequences. Every sum is a chain of
additions, which takes a third of the cycles of a reduction.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxslots.devices import platform

Tokens = Float[Array, "batch tokens width"]
BatchLast = Float[Array, "tokens dim heads batch"]

_FEWEST_SEQUENCES, _MOST_TERMS = 512, 32

# Without it XLA moves the next operation into each term of a sum, and writes them all out.
_stored = jax.lax.optimization_barrier


def applies_to(tokens: Tokens, heads: int) -> bool:
    batch, count, width = tokens.shape
    many = platform.rows_per_device(batch) >= _FEWEST_SEQUENCES
    return platform.target() == "tpu" and many and max(count, width // heads) <= _MOST_TERMS


def self_attention(
    tokens: Tokens,
    qkv_kernel: Float[Array, "width 3*width"],
    output_kernel: Float[Array, "width width"],
    heads: int,
) -> Tokens:
    """With both projections. Their kernels are reordered to put the heads last, so that the tokens need not be."""
    batch, count, width = tokens.shape
    kernels = jnp.unstack(
        qkv_kernel.reshape(width, 3, heads, -1).swapaxes(2, 3).reshape(width, 3, width), axis=1
    )
    projected = (jnp.einsum("btc,cf->tfb", tokens, kernel) for kernel in kernels)
    attended = _attend(*(x.reshape(count, -1, heads, batch) for x in projected))
    output_kernel = output_kernel.reshape(heads, -1, width).swapaxes(0, 1).reshape(width, width)
    return jnp.einsum("tfb,fc->btc", attended.reshape(count, width, batch), output_kernel)


def _contract(
    left: Float[Array, "terms rows heads batch"], right: Float[Array, "terms columns heads batch"]
) -> Float[Array, "rows columns heads batch"]:
    """In float32."""
    terms = (a.astype(jnp.float32)[:, None] * b.astype(jnp.float32) for a, b in zip(left, right, strict=True))
    return functools.reduce(jnp.add, terms)


def _swap(x: Array) -> Array:
    return x.swapaxes(0, 1)


@jax.custom_gradient
def _attend(queries: BatchLast, keys: BatchLast, values: BatchLast) -> tuple[BatchLast, Callable]:
    dtype, scale = values.dtype, queries.shape[1] ** -0.5
    logits = _stored(_contract(_swap(keys), _swap(queries)) * scale)  # [keys, queries, heads, batch]
    unnormalised = jnp.exp(logits - functools.reduce(jnp.maximum, logits))
    weights = _stored((unnormalised * (1 / functools.reduce(jnp.add, unnormalised))).astype(dtype))

    def backward(cotangent: BatchLast) -> tuple[BatchLast, ...]:
        to_weights = _stored(_contract(_swap(values), _swap(cotangent)))
        mean = functools.reduce(jnp.add, map(jnp.multiply, to_weights, weights))
        to_logits = _stored(((to_weights - mean) * weights * scale).astype(dtype))
        gradients = (
            _contract(to_logits, keys),
            _contract(_swap(to_logits), queries),
            _contract(_swap(weights), cotangent),
        )
        return tuple(_stored(gradient.astype(dtype)) for gradient in gradients)

    return _stored(_contract(weights, values).astype(dtype)), backward
