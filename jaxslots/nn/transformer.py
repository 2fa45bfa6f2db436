"""A transformer layer."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.nn.norm import Dropout


class TransformerLayer(nn.Module):
    """Pre-norm self-attention, with no bias on queries, keys or values, and a GELU perceptron."""

    heads: int
    hidden: int
    dropout_rate: float
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self,
        tokens: Float[Array, "batch tokens dim"],
        dropout: Dropout,
        bias: Float[Array, "batch heads tokens tokens"] | float = 0.0,
    ) -> Float[Array, "batch tokens dim"]:
        batch, count, width = tokens.shape

        def dense(features: int, name: str, x: Array, use_bias: bool = True) -> Array:
            return nn.Dense(features, use_bias, self.dtype, name=name)(x)

        def norm(name: str, x: Array) -> Array:
            return nn.LayerNorm(1e-5, name=name)(x)

        mixed = dense(3 * width, "qkv", norm("attention_norm", tokens), use_bias=False)
        queries, keys, values = jnp.unstack(mixed.reshape(batch, count, 3, self.heads, -1), axis=2)
        logits = jnp.einsum("bqhd,bkhd->bhqk", queries, keys).astype(jnp.float32) / queries.shape[-1] ** 0.5
        attended = jnp.einsum("bhqk,bkhd->bqhd", nn.softmax(logits + bias).astype(self.dtype), values)
        tokens += dropout(dense(width, "output", attended.reshape(tokens.shape)), self.dropout_rate)
        hidden = nn.gelu(dense(self.hidden, "expand", norm("perceptron_norm", tokens)), approximate=False)
        return tokens + dropout(
            dense(width, "contract", dropout(hidden, self.dropout_rate)), self.dropout_rate
        )
