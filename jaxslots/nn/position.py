"""Position embeddings."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float


class SoftPosition(nn.Module):
    """Adds a learned projection of each cell's distances to the four edges of its grid.

    With `per_cell`, it adds a learned vector of each cell's own instead, which tells neighbours apart at once.
    """

    dtype: DTypeLike = jnp.float32
    per_cell: bool = False

    @nn.compact
    def __call__(self, grid: Float[Array, "*batch freq time dim"]) -> Float[Array, "*batch freq time dim"]:
        if self.per_cell:
            return grid + self.param("cells", nn.initializers.normal(1.0), grid.shape[-3:]).astype(self.dtype)
        ramps = np.stack(np.meshgrid(*(np.linspace(0, 1, n) for n in grid.shape[-3:-1]), indexing="ij"), -1)
        distances = jnp.asarray(np.concatenate([ramps, 1 - ramps], -1), self.dtype)
        return grid + nn.Dense(grid.shape[-1], dtype=self.dtype, name="project")(distances)
