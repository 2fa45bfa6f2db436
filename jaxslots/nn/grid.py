"""Layers over a grid of time and pitch, laid out so that on a CPU each is one matmul with nothing transposed.

A grid is [channels, time, batch, pitch]. Mixing channels multiplies it from the left, mixing time is a batch
of products from the left, and mixing pitch a batch from the right. The batch lies in the middle, where it
cannot be sharded: call these inside `batchwise`.
"""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.nn.products import contract, exact, flat_operands, materialized, product

Grid = Float[Array, "channels time batch pitch"]


def _from_left(
    matrix: Float[Array, "*groups new old"], x: Float[Array, "*groups old rest"], dtype: DTypeLike
) -> Array:
    @jax.custom_gradient
    def multiply(matrix: Array, x: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        def backward(cotangent: Array) -> tuple[Array, Array]:
            transposed = materialized(matrix.swapaxes(-1, -2))
            return (
                materialized(product("...nr,...or->...no", cotangent, x, dtype)),
                product("...on,...nr->...or", transposed, cotangent, dtype),
            )

        return product("...no,...or->...nr", materialized(matrix), x, dtype), backward

    return multiply(matrix, x)


def _toeplitz(taps: Float[Array, "channels taps"], size: int) -> Float[Array, "channels size size"]:
    """Entry (i, j) is the tap at j - i. As a matmul, because the gradient of a gather is a slow scatter."""
    count = taps.shape[1]
    offsets = (jnp.arange(size) - jnp.arange(size)[:, None] + count // 2).ravel()
    chosen = (offsets == jnp.arange(count)[:, None]).astype(jnp.float32)
    return exact(taps, chosen).reshape(-1, size, size)


class ChannelDense(nn.Module):
    """A dense layer without bias over a grid's channels, which are its first axis."""

    features: int
    scale: float = 1.0  # Of the first weights.
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, grid: Grid) -> Grid:
        init = nn.initializers.variance_scaling(self.scale**2, "fan_in", "normal")
        kernel = self.param("kernel", init, (len(grid), self.features))
        if not flat_operands():
            return contract("on,otbp->ntbp", kernel, grid, self.dtype)
        mixed = _from_left(kernel.T, grid.reshape(len(grid), -1), self.dtype)
        return mixed.reshape(-1, *grid.shape[1:])


class ChannelsLast(nn.Module):
    """As `ChannelDense`, into the usual layout. XLA would redo a plain transposition in every loop that reads it."""

    features: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, grid: Grid) -> Float[Array, "time batch pitch features"]:
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (len(grid), self.features))
        if not flat_operands():
            return contract("otbp,on->tbpn", grid, kernel, self.dtype)
        return contract("or,on->rn", grid.reshape(len(grid), -1), kernel, self.dtype).reshape(
            *grid.shape[1:], -1
        )


class TimeFilter(nn.Module):
    """A convolution along time for each channel. Channels start with memories from one frame to `reach`."""

    reach: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, grid: Grid) -> Grid:
        channels, frames = grid.shape[:2]
        distance = np.abs(np.arange(-self.reach, self.reach + 1))
        # Learning is scaled by this too, so that noise in many far taps does not drown the near ones.
        envelope = np.exp(-distance / np.geomspace(0.7, self.reach / 2, channels)[:, None])
        envelope /= np.linalg.norm(envelope, axis=1, keepdims=True)
        taps = self.param("taps", nn.initializers.normal(0.1), envelope.shape)
        taps = 5 * taps * envelope + 0.7 * (distance == 0)
        if not flat_operands():
            return contract("cno,cobp->cnbp", _toeplitz(taps, frames), grid, self.dtype)
        mixed = _from_left(_toeplitz(taps, frames), grid.reshape(channels, frames, -1), self.dtype)
        return mixed.reshape(grid.shape)


class PitchFilter(nn.Module):
    """A convolution along pitch for each channel, drawn to `intervals` (in semitones, both ways) at the start."""

    intervals: tuple[int, ...]
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, grid: Grid) -> Grid:
        channels, pitches = len(grid), grid.shape[-1]
        distance = np.abs(np.arange(-max(self.intervals), max(self.intervals) + 1))
        taps = self.param("taps", nn.initializers.normal(0.03), (channels, len(distance)))
        taps = 3 * taps * np.where(np.isin(distance, (0, *self.intervals)), 1.0, 0.3) + 0.9 * (distance == 0)
        rows = grid.reshape(channels, -1, pitches) if flat_operands() else grid
        return contract("c...o,con->c...n", rows, _toeplitz(taps, pitches), self.dtype).reshape(grid.shape)
