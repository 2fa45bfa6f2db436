"""Attention in a form that XLA compiles for every GPU with its default options.

JAX's own fails in two ways. In bfloat16 it names an algorithm that GPUs before Ampere lack. And its result and
gradients have the tokens last, so XLA fuses their transposition into the neighbouring dense layer, and then finds no
tiles for a length such as 17. With the channels last, the transposition stays a kernel of its own.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxslots.nn.products import contract


def dot_product_attention(
    queries: Float[Array, "*batch targets heads dim"],
    keys: Float[Array, "*batch sources heads dim"],
    values: Float[Array, "*batch sources heads dim"],
    bias: Float[Array, "*#batch #heads #targets sources"] | None = None,
    mask: Bool[Array, "*#batch #heads #targets sources"] | None = None,
) -> Float[Array, "*batch targets heads dim"]:
    """As JAX's function of this name."""
    dtype = values.dtype
    queries, keys, values = (x.swapaxes(-2, -3) for x in (queries, keys, values))
    logits = contract("...th,...sh->...ts", queries, keys, dtype) * queries.shape[-1] ** -0.5
    if bias is not None:
        logits += bias
    if mask is not None:
        logits = jnp.where(mask, logits, jnp.finfo(logits.dtype).min)
    attended = contract("...ts,...sh->...th", jax.nn.softmax(logits).astype(dtype), values, dtype)
    return attended.astype(dtype).swapaxes(-2, -3)
