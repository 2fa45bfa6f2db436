"""Slot attention (Locatello et al., 2020)."""

import functools
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Key

from jaxslots.errors import check_choice
from jaxslots.nn.gru import GRUCell

SOFTMAX_AXES = ("slots", "inputs")
_EPSILON = 1e-8


class GaussianSlots(nn.Module):
    """Draws each slot from a learned Gaussian of its own."""

    slots: int
    dim: int

    @nn.compact
    def __call__(self, keys: Key[Array, "*batch"]) -> Float[Array, "*batch slots dim"]:
        """The initial slots of each example, from its own random key."""
        shape = (self.slots, self.dim)
        mean = self.param("mean", nn.initializers.xavier_uniform(), shape)
        log_sigma = self.param("log_sigma", nn.initializers.xavier_uniform(), shape)
        draw = functools.partial(jax.random.normal, shape=shape)
        return mean + jnp.exp(log_sigma) * (jax.vmap(draw) if keys.ndim else draw)(keys)


class SlotAttentionOutput(NamedTuple):
    """The refined slots, and the last iteration's attention weights."""

    slots: Float[Array, "*batch slots dim"]
    attention: Float[Array, "*batch slots inputs"]


class SlotAttention(nn.Module):
    """Refines slots, which compete to explain a set of inputs.

    Attributes:
        hidden: Width of the residual MLP.
        softmax_over: "slots" is the textbook form: a softmax over slots, then a weighted mean over inputs.
            "inputs" is that of the MusicSlots authors' code: a softmax of unscaled logits over inputs,
            then a normalisation over slots.
        implicit: Differentiate the last iteration only (Chang et al., 2022). No gradient then reaches the
            initial slots.
    """

    hidden: int
    iterations: int = 3
    softmax_over: str = "slots"
    implicit: bool = False
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self,
        slots: Float[Array, "*batch slots dim"],
        inputs: Float[Array, "*batch inputs features"],
        mask: Bool[Array, "*batch inputs"] | None = None,
    ) -> SlotAttentionOutput:
        """The refined slots, and the last iteration's attention of each slot to each input.

        It takes a batch or one example. `mask` is False for padding, which gets no attention.
        """
        check_choice("softmax axis", self.softmax_over, SOFTMAX_AXES)
        dim = slots.shape[-1]
        norm = functools.partial(nn.LayerNorm, epsilon=1e-5, dtype=self.dtype, use_fast_variance=False)
        dense = functools.partial(nn.Dense, dtype=self.dtype)
        counted = None
        if mask is not None:
            inputs = jnp.where(mask[..., None], inputs, 0)  # Padding may hold anything.
            # An example with no inputs would divide by zero.
            counted = jnp.logical_or(mask, ~mask.any(-1, keepdims=True))[..., None, :]
        inputs = norm(name="input_norm")(inputs)
        keys = dense(dim, use_bias=False, name="key")(inputs)
        values = dense(dim, use_bias=False, name="value")(inputs)
        slot_norm, query = norm(name="slot_norm"), dense(dim, use_bias=False, name="query")
        gru, mlp_norm = GRUCell(self.dtype, name="gru"), norm(name="mlp_norm")
        mlp_in, mlp_out = dense(self.hidden, name="mlp_in"), dense(dim, name="mlp_out")

        slots = slots.astype(self.dtype)
        for _ in range(self.iterations):
            if self.implicit:
                slots = jax.lax.stop_gradient(slots)
            logits = jnp.einsum("...sd,...id->...si", query(slot_norm(slots)), keys).astype(jnp.float32)
            if self.softmax_over == "slots":
                attention = nn.softmax(logits * dim**-0.5, axis=-2) + _EPSILON
                attention /= attention.sum(-1, keepdims=True, where=counted)
            else:
                attention = nn.softmax(logits, axis=-1, where=counted) * dim**-0.5
                attention /= (attention + _EPSILON).sum(-2, keepdims=True)
            if mask is not None:
                attention = jnp.where(mask[..., None, :], attention, 0)
            slots = gru(slots, jnp.einsum("...si,...id->...sd", attention.astype(self.dtype), values))
            slots += mlp_out(nn.relu(mlp_in(mlp_norm(slots))))
        return SlotAttentionOutput(slots, attention)
