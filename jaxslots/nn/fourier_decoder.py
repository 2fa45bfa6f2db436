"""AudioSlots' decoder, which draws a slot cell by cell from Fourier features of the cell's place."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxslots.devices import platform
from jaxslots.nn._tpu import chunked_mlp
from jaxslots.nn.products import Dense

_PLASTIC = 1.324717957244746  # Multiples of its inverse powers fill a square evenly.
CYCLES = (0.2, 0.2, 0.03)


def fourier_features(
    grid: tuple[int, int], count: int, cycles: tuple[float, ...] = CYCLES
) -> Float[np.ndarray, "rows columns 2*count"]:
    """Sines and cosines of Gaussian frequencies (Tancik et al., 2020), at scales from the grid's to a cell's.

    They come from a sequence and not from a generator, so that they are the same in every NumPy and need no storing.
    """
    uniform = (0.5 + np.outer(np.arange(1, count + 1), _PLASTIC ** -np.arange(1.0, 3))) % 1
    frequencies = scipy.special.ndtri(uniform) * cycles[:2] * np.geomspace(cycles[2], 1, count)[:, None]
    cells = np.stack(np.meshgrid(*map(np.arange, grid), indexing="ij"), -1)
    angles = 2 * np.pi * cells @ frequencies.T
    return np.concatenate([np.sin(angles), np.cos(angles)], -1).astype(np.float32)


class FourierDecoder(nn.Module):
    """Draws an image of any size from each slot. One perceptron sees the slot and a cell's Fourier features.

    Its first layer is linear in the two, so it runs once for each slot and once for each cell, and the broadcast of
    the slots over the grid is never built.

    Attributes:
        width: Of the hidden layers.
        layers: How many there are, with the first and the output. At least 2.
        frequencies: How many pairs of a sine and a cosine describe a cell's place.
        remat: Compute the hidden layers again in the backward pass, to save memory. A TPU always does.
        cycles: The frequencies' greatest deviation in cycles a row and a column, and the least as a share of it.
    """

    width: int
    layers: int
    frequencies: int
    remat: bool = False
    dtype: DTypeLike = jnp.float32
    cycles: tuple[float, ...] = CYCLES

    @nn.compact
    def __call__(
        self,
        slots: Float[Array, "batch slots dim"],
        grid: tuple[int, int],
        cells: Int[Array, " cells"] | None = None,
    ) -> Float[Array, "batch slots *cells"]:
        """One value for each slot in each cell of a `grid` of (rows, columns).

        With `cells`, which are numbered row by row, only those are drawn, along one axis.
        """
        hidden_names = [f"hidden{number}" for number in range(1, self.layers - 1)]

        def dense(name: str, features: int, use_bias: bool = True) -> nn.Dense:
            return Dense(features, use_bias, self.dtype, name=name)

        def perceptron(_: nn.Module, of_slots: Array, of_cells: Array) -> Array:
            hidden = nn.relu(of_slots[:, :, None] + of_cells)
            for name in hidden_names:
                hidden = nn.relu(dense(name, self.width)(hidden))
            return dense("output", 1)(hidden)

        places = jnp.asarray(fourier_features(grid, self.frequencies, self.cycles)).reshape(
            -1, 2 * self.frequencies
        )
        of_slots = dense("slot", self.width)(slots)
        of_cells = dense("cell", self.width, False)(places if cells is None else places[cells])
        if platform.target() == "tpu" and not self.is_initializing():
            weights = [self.variables["params"][name] for name in (*hidden_names, "output")]
            values = chunked_mlp.apply(of_slots, of_cells, [(w["kernel"], w["bias"]) for w in weights])
        else:
            values = (nn.remat(perceptron) if self.remat else perceptron)(self, of_slots, of_cells)
        return values.reshape(*slots.shape[:2], *(grid if cells is None else cells.shape)).astype(jnp.float32)
