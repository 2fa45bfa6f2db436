"""Decoders that spread a slot over an image."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.nn.conv import Conv, ConvTranspose
from jaxslots.nn.position import SoftPosition
from jaxslots.nn.products import dense_product

_PLASTIC = 1.324717957244746  # Multiples of its inverse powers fill a square evenly.
_CYCLES_PER_CELL = 0.2


class Upsampler(nn.Module):
    """Doubles a grid `doublings` times with 5x5 transposed convolutions, then reads out `channels`."""

    channels: int
    doublings: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self, grid: Float[Array, "batch rows columns dim"]
    ) -> Float[Array, "batch freq time channels"]:
        dim = grid.shape[-1]
        for i in range(self.doublings):
            grid = nn.relu(ConvTranspose(dim, (5, 5), dtype=self.dtype, name=f"up_{i}")(grid))
        # At stride 1 a transposed convolution is an ordinary one with its kernel flipped.
        grid = nn.relu(Conv(dim, (5, 5), dtype=self.dtype, name="refine")(grid))
        return Conv(self.channels, (3, 3), dtype=self.dtype, name="output")(grid)


class BroadcastDecoder(nn.Module):
    """Copies each slot over a grid, adds positions, and upsamples (Watters et al., 2019).

    Attributes:
        grid: The size to start from. The output is `2 ** doublings` times as large each way.
        remat: Decode one slot at a time, and again in the backward pass, so that only one slot's
            activations are held.
    """

    grid: tuple[int, int]
    channels: int = 1
    doublings: int = 4
    remat: bool = False
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self, slots: Float[Array, "batch slots dim"]
    ) -> Float[Array, "batch slots freq time channels"]:
        batch, count, dim = slots.shape
        grids = jnp.broadcast_to(slots[:, :, None, None], (batch, count, *self.grid, dim)).astype(self.dtype)
        grids = SoftPosition(self.dtype, name="position")(grids)
        upsampler = Upsampler(self.channels, self.doublings, self.dtype, name="upsampler")
        if self.remat and not self.is_initializing():
            one_slot = nn.remat(lambda module, _, grid: (None, module(grid)), prevent_cse=False)
            each = nn.scan(
                one_slot, variable_broadcast="params", split_rngs={"params": False}, in_axes=1, out_axes=1
            )
            return each(upsampler, None, grids)[1]
        images = upsampler(grids.reshape(batch * count, *self.grid, dim))
        return images.reshape(batch, count, *images.shape[1:])


def fourier_features(grid: tuple[int, int], count: int) -> Float[np.ndarray, "rows columns 2*count"]:
    """Sines and cosines of Gaussian frequencies (Tancik et al., 2020), at scales from the grid's to a cell's.

    They come from a sequence and not from a generator, so that they are the same in every NumPy and need no storing.
    """
    uniform = (0.5 + np.outer(np.arange(1, count + 1), _PLASTIC ** -np.arange(1.0, 3))) % 1
    cells = np.stack(np.meshgrid(*map(np.arange, grid), indexing="ij"), -1)
    angles = (
        2
        * np.pi
        * cells
        @ (_CYCLES_PER_CELL * scipy.special.ndtri(uniform) * np.geomspace(0.03, 1, count)[:, None]).T
    )
    return np.concatenate([np.sin(angles), np.cos(angles)], -1).astype(np.float32)


class FourierDecoder(nn.Module):
    """One perceptron over every cell of a grid, which sees a slot and the cell's Fourier features.

    Its first layer is linear in the two, so it runs once for each slot and once for each cell, and the broadcast of
    the slots over the grid is never built.
    """

    width: int
    layers: int  # With the output.
    frequencies: int
    remat: bool = False
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self, slots: Float[Array, "batch slots dim"], grid: tuple[int, int]
    ) -> Float[Array, "batch slots rows columns"]:
        def dense(name: str, features: int, use_bias: bool = True) -> nn.Dense:
            return nn.Dense(features, use_bias, self.dtype, dot_general=dense_product, name=name)

        def perceptron(_: nn.Module, of_slots: Array, of_cells: Array) -> Array:
            hidden = nn.relu(of_slots[:, :, None] + of_cells)
            for number in range(1, self.layers - 1):
                hidden = nn.relu(dense(f"hidden{number}", self.width)(hidden))
            return dense("output", 1)(hidden)

        cells = fourier_features(grid, self.frequencies).reshape(-1, 2 * self.frequencies)
        parts = dense("slot", self.width)(slots), dense("cell", self.width, False)(cells)
        values = (nn.remat(perceptron) if self.remat else perceptron)(self, *parts)
        return values.reshape(*slots.shape[:2], *grid).astype(jnp.float32)
