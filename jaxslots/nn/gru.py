"""A gated recurrent unit."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float


class GRUCell(nn.Module):
    """PyTorch's `GRUCell`, parameter for parameter. Two matmuls, where Flax's own cell has six."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self, state: Float[Array, "*batch dim"], inputs: Float[Array, "*batch features"]
    ) -> Float[Array, "*batch dim"]:
        width = 3 * state.shape[-1]
        reset_x, keep_x, new_x = jnp.split(nn.Dense(width, dtype=self.dtype, name="input")(inputs), 3, -1)
        reset_h, keep_h, new_h = jnp.split(nn.Dense(width, dtype=self.dtype, name="state")(state), 3, -1)
        keep = nn.sigmoid(keep_x + keep_h)
        return keep * state + (1 - keep) * jnp.tanh(new_x + nn.sigmoid(reset_x + reset_h) * new_h)
