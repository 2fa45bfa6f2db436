"""3x3 convolution by Winograd's F(4x4, 3x3): a quarter of the multiplications.

The Fourier form saves a little more of them, but its transforms cost over twice as much and its kernels swell
to a hundred times their size. Tiles are taken a few rows at a time, so that their transforms stay in the cache.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxslots.nn._cpu.spectral_conv import Image, Kernel

_TILE, _WINDOW = 4, 6
# These lose less to rounding than the usual 0, 1, -1, 2, -2. The sixth point is infinity.
_POINTS = np.array([0, 0.625, -0.625, 1.5, -1.5])
_TILES_PER_CHANNEL = 4  # In a chunk. With fewer, reading the weights would cost more than reading the tiles.
_NARROW = 64  # Up to so many channels, chunks half as large fit the cache.


def _evaluation(terms: int) -> Float[np.ndarray, "points terms"]:
    return np.vstack([_POINTS[:, None] ** np.arange(terms), np.eye(terms)[-1]])


# The first two act along one axis, the others along both.
_INPUT, _SPREAD = (
    np.linalg.inv(_evaluation(_WINDOW)).T.astype(np.float32),
    _evaluation(_TILE).astype(np.float32),
)
_KERNEL, _OUTPUT = (np.kron(matrix, matrix).astype(np.float32) for matrix in (_evaluation(3), _SPREAD.T))


@dataclasses.dataclass(frozen=True)
class _Tiling:
    """The batch as one run of lines, with zeros around each member, and its rows of tiles dealt into chunks."""

    batch: int
    height: int
    width: int
    channels: int

    @property
    def rows(self) -> int:
        return -(-self.height // _TILE)

    @property
    def columns(self) -> int:
        return -(-self.width // _TILE)

    @property
    def chunks(self) -> Int[np.ndarray, "chunks rows"]:
        """The line at which each row's windows start. Rows that only fill up the last chunk have -1."""
        starts = np.add.outer(np.arange(self.batch) * (_TILE * self.rows + 2), np.arange(self.rows) * _TILE)
        tiles = _TILES_PER_CHANNEL * self.channels // (2 if self.channels <= _NARROW else 1)
        wanted = min(max(tiles // self.columns, 1), starts.size)
        size = min(range(wanted, 3 * wanted // 2 + 1), key=lambda size: -starts.size % size)
        filled = np.pad(starts.ravel(), (0, -starts.size % size), constant_values=-1)
        return filled.reshape(-1, size).astype(np.int32)

    def pad(self, image: Image) -> Float[Array, "lines width channels"]:
        padding = ((0, 0), (1, 1 + -self.height % _TILE), (1, 1 + -self.width % _TILE), (0, 0))
        return jnp.pad(image, padding).reshape(-1, _TILE * self.columns + 2, image.shape[-1])

    def transform(
        self, matrix: np.ndarray, padded: Array, starts: Int[Array, " rows"]
    ) -> Float[Array, "36 tiles channels"]:
        """`matrix` applied both ways to the square around each tile of a chunk.

        Down it is a matmul over whole lines, and across a sum of slices, which is one vectorised loop. Gathering
        the squares for a single matmul is four times as slow.
        """
        skip = (_WINDOW - matrix.shape[1]) // 2
        lines = jnp.where(
            starts < 0, 0, starts + skip + np.arange(matrix.shape[1])[:, None]
        )  # Line 0 is zeros.
        phases = padded.at[lines].get(mode="promise_in_bounds", wrap_negative_indices=False)
        down = (matrix @ phases.reshape(len(phases), -1)).reshape(_WINDOW, *phases.shape[1:])
        across = sum(
            factors[:, None, None, None]
            * down[:, None, :, skip + i : skip + i + _TILE * self.columns - 3 : _TILE]
            for i, factors in enumerate(matrix.T)
        )
        return jnp.reshape(across, (_WINDOW**2, -1, padded.shape[-1]))

    def untile(
        self, products: Float[Array, "36 tiles channels"]
    ) -> Float[Array, "rows 4 columns 4 channels"]:
        tiles = jnp.asarray(_OUTPUT) @ products.reshape(len(products), -1)
        return tiles.reshape(_TILE, _TILE, -1, self.columns, products.shape[-1]).transpose(2, 0, 3, 1, 4)

    def scan(self, step: Callable[[Any, Array], tuple[Any, Array]], start: Any) -> tuple[Any, Image]:
        """What the steps carried, and the images that their tiles make."""
        carried, tiles = jax.lax.scan(step, start, jnp.asarray(self.chunks))
        tall = tiles.reshape(-1, _TILE * self.columns, tiles.shape[-1])
        images = tall[: self.batch * self.rows * _TILE].reshape(self.batch, -1, *tall.shape[1:])
        return carried, images[:, : self.height, : self.width]


def _weights(matrix: np.ndarray, kernel: Kernel) -> Float[Array, "36 channels features"]:
    return (np.ascontiguousarray(matrix) @ kernel.reshape(9, -1)).reshape(-1, *kernel.shape[2:])


@jax.custom_gradient
def conv(image: Image, kernel: Kernel) -> tuple[Image, Callable[[Image], tuple[Image, Kernel]]]:
    """With zero padding that keeps the size."""
    tiling = _Tiling(image.shape[0], image.shape[1], image.shape[2], max(kernel.shape[2:]))
    padded, weights = tiling.pad(image), _weights(_KERNEL, kernel)

    def backward(cotangent: Image) -> tuple[Image, Kernel]:
        # Both gradients are convolutions over the cotangent, and share its transform.
        given, flipped = tiling.pad(cotangent), _weights(_KERNEL[:, ::-1], kernel)

        def step(total: Array, starts: Array) -> tuple[Array, Array]:
            spectra = tiling.transform(_INPUT, given, starts)
            total += jnp.einsum("ptc,ptf->pcf", tiling.transform(_SPREAD, padded, starts), spectra)
            return total, tiling.untile(jnp.einsum("ptf,pcf->ptc", spectra, flipped))

        total, to_image = tiling.scan(step, jnp.zeros_like(weights))
        to_kernel = np.ascontiguousarray(_KERNEL.T[::-1]) @ total.reshape(len(weights), -1)
        return to_image, to_kernel.reshape(kernel.shape)

    _, output = tiling.scan(
        lambda _, starts: (None, tiling.untile(tiling.transform(_INPUT, padded, starts) @ weights)), None
    )
    return output, backward
