"""The spatial broadcast decoder."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.nn.conv import Conv, ConvTranspose
from jaxslots.nn.position import SoftPosition


class Upsampler(nn.Module):
    """Doubles a grid `doublings` times with 5x5 transposed convolutions, then reads out `channels`."""

    channels: int
    doublings: int
    dtype: DTypeLike = jnp.float32
    widths: tuple[int, ...] = ()

    @nn.compact
    def __call__(
        self, grid: Float[Array, "batch rows columns dim"]
    ) -> Float[Array, "batch freq time channels"]:
        widths = self.widths or (grid.shape[-1],) * (self.doublings + 1)
        if len(widths) != self.doublings + 1:
            raise ValueError(f"{self.doublings} doublings take {self.doublings + 1} widths, not {widths}")
        for i, width in enumerate(widths[:-1]):
            grid = nn.relu(ConvTranspose(width, (5, 5), dtype=self.dtype, name=f"up_{i}")(grid))
        # At stride 1 a transposed convolution is an ordinary one with its kernel flipped.
        grid = nn.relu(Conv(widths[-1], (5, 5), dtype=self.dtype, name="refine")(grid))
        return Conv(self.channels, (3, 3), dtype=self.dtype, name="output")(grid)


class BroadcastDecoder(nn.Module):
    """Copies each slot over a grid, adds positions, and upsamples (Watters et al., 2019).

    Attributes:
        grid: The size to start from. The output is `2 ** doublings` times as large each way.
        remat: Decode one slot at a time, and again in the backward pass, so that only one slot's
            activations are held.
        widths: The channels after each doubling, and then after the 5x5 convolution at full size. By default all are
            as wide as a slot.
        position_per_cell: The `per_cell` of its `SoftPosition`.
    """

    grid: tuple[int, int]
    channels: int = 1
    doublings: int = 4
    remat: bool = False
    dtype: DTypeLike = jnp.float32
    widths: tuple[int, ...] = ()
    position_per_cell: bool = False

    @nn.compact
    def __call__(
        self, slots: Float[Array, "batch slots dim"]
    ) -> Float[Array, "batch slots freq time channels"]:
        batch, count, dim = slots.shape
        grids = jnp.broadcast_to(slots[:, :, None, None], (batch, count, *self.grid, dim)).astype(self.dtype)
        grids = SoftPosition(self.dtype, self.position_per_cell, name="position")(grids)
        upsampler = Upsampler(self.channels, self.doublings, self.dtype, self.widths, name="upsampler")
        if self.remat and not self.is_initializing():
            one_slot = nn.remat(lambda module, _, grid: (None, module(grid)), prevent_cse=False)
            each = nn.scan(
                one_slot, variable_broadcast="params", split_rngs={"params": False}, in_axes=1, out_axes=1
            )
            return each(upsampler, None, grids)[1]
        images = upsampler(grids.reshape(batch * count, *self.grid, dim))
        return images.reshape(batch, count, *images.shape[1:])
