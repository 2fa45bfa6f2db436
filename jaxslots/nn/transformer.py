"""Transformers."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxslots.devices import platform
from jaxslots.nn._gpu import attention as gpu_attention
from jaxslots.nn._tpu import short_attention
from jaxslots.nn.norm import Dropout
from jaxslots.nn.products import Dense


def _attention(*operands: Array, bias: Array | None = None, mask: Array | None = None) -> Array:
    form = gpu_attention if platform.target() == "gpu" else jax.nn
    return form.dot_product_attention(*operands, bias=bias, mask=mask)


def _rotated(x: Float[Array, "batch tokens heads dim"]) -> Float[Array, "batch tokens heads dim"]:
    (first, second), half = jnp.split(x, 2, -1), x.shape[-1] // 2
    angles = jnp.arange(x.shape[1])[:, None, None] * 10_000 ** (-jnp.arange(half) / half)
    cosine, sine = jnp.cos(angles).astype(x.dtype), jnp.sin(angles).astype(x.dtype)
    return jnp.concatenate([first * cosine - second * sine, first * sine + second * cosine], -1)


class TransformerLayer(nn.Module):
    """Pre-norm self-attention, with no bias on queries, keys or values, and a GELU perceptron."""

    heads: int
    hidden: int
    dropout_rate: float
    dtype: DTypeLike = jnp.float32
    rotary: bool = False  # Whether queries and keys are turned by their positions (Su et al., 2021).

    @nn.compact
    def __call__(
        self,
        tokens: Float[Array, "batch tokens dim"],
        dropout: Dropout,
        bias: Float[Array, "batch heads tokens tokens"] | None = None,
    ) -> Float[Array, "batch tokens dim"]:
        batch, count, width = tokens.shape

        def dense(features: int, name: str, x: Array, use_bias: bool = True) -> Array:
            return Dense(features, use_bias, self.dtype, name=name)(x)

        def norm(name: str, x: Array) -> Array:
            return nn.LayerNorm(1e-5, name=name)(x)

        normed = norm("attention_norm", tokens)
        is_plain = bias is None and not self.rotary
        if is_plain and short_attention.applies_to(tokens, self.heads) and not self.is_initializing():
            qkv, output = self.variables["params"]["qkv"], self.variables["params"]["output"]
            qkv_kernel, output_kernel = qkv["kernel"].astype(self.dtype), output["kernel"].astype(self.dtype)
            normed = normed.astype(self.dtype)
            attended = short_attention.self_attention(normed, qkv_kernel, output_kernel, self.heads)
            attended += output["bias"].astype(self.dtype)
        else:
            mixed = dense(3 * width, "qkv", normed, use_bias=False).reshape(batch, count, 3, self.heads, -1)
            queries, keys, values = jnp.unstack(mixed, axis=2)
            if self.rotary:
                queries, keys = _rotated(queries), _rotated(keys)
            attended = _attention(queries, keys, values, bias=bias)
            attended = dense(width, "output", attended.reshape(tokens.shape))
        tokens += dropout(attended, self.dropout_rate)
        hidden = nn.gelu(dense(self.hidden, "expand", norm("perceptron_norm", tokens)), approximate=False)
        return tokens + dropout(
            dense(width, "contract", dropout(hidden, self.dropout_rate)), self.dropout_rate
        )


class SetTransformer(nn.Module):
    """Refines a set of queries against a set of inputs, as DETR's decoder does (Carion et al., 2020).

    Each pre-norm layer has self-attention, cross-attention and a perceptron.

    Attributes:
        heads: The number of attention heads. It must divide `attention`.
        attention: The width of all heads together, which may be far under that of the queries.
        hidden: The width of the perceptron.
    """

    layers: int
    heads: int
    attention: int
    hidden: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self,
        queries: Float[Array, "*batch slots dim"],
        inputs: Float[Array, "*batch inputs features"],
        mask: Bool[Array, "*batch inputs"] | None = None,
    ) -> Float[Array, "*batch slots dim"]:
        """The refined queries, layer-normalised, of a batch or of one example. `mask` is False for padding."""

        def dense(name: str, x: Array, features: int) -> Array:
            return nn.Dense(features, dtype=self.dtype, name=name)(x)

        def norm(name: str, x: Array) -> Array:
            return nn.LayerNorm(1e-5, use_fast_variance=False, name=name)(x)

        def attend(name: str, targets: Array, sources: Array, mask: Array | None = None) -> Array:
            parts = {"query": targets, "key": sources, "value": sources}
            heads = (
                dense(f"{name}_{k}", x, self.attention).reshape(*x.shape[:-1], self.heads, -1)
                for k, x in parts.items()
            )
            attended = _attention(*heads, mask=mask).reshape(*targets.shape[:-1], -1)
            return dense(f"{name}_output", attended, targets.shape[-1])

        if mask is not None:
            inputs = jnp.where(mask[..., None], inputs, 0)  # Padding may hold anything.
            mask = jnp.asarray(mask, bool)[..., None, None, :]
        inputs = norm("input_norm", inputs)
        for i in range(self.layers):
            own = norm(f"self{i}_norm", queries)
            queries += attend(f"self{i}", own, own)
            queries += attend(f"cross{i}", norm(f"cross{i}_norm", queries), inputs, mask)
            hidden = nn.relu(dense(f"expand{i}", norm(f"perceptron{i}_norm", queries), self.hidden))
            queries += dense(f"contract{i}", hidden, queries.shape[-1])
        return norm("output_norm", queries)
