"""3x3 convolution by Winograd's F(4x4, 3x3): a quarter of the multiplications.

The Fourier form saves a little more of them, but its transforms cost over twice as much and its kernels swell
to a hundred times their size. Tiles are taken a few rows at a time, so that their transforms stay in the cache.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxslots.nn.spectral_conv import Image, Kernel

_TILE, _WINDOW = 4, 6
# These lose less to rounding than the usual 0, 1, -1, 2, -2. The sixth point is infinity.
_POINTS = np.array([0, 0.625, -0.625, 1.5, -1.5])
_TILES_PER_CHANNEL = 4  # In a chunk. With fewer, reading the weights would cost more than reading the tiles.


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
    """The batch as one tall image, with zeros between its members, cut into chunks of whole rows of tiles."""

    batch: int
    height: int
    width: int
    channels: int

    @property
    def pitch(self) -> int:
        """Lines from one member to the next."""
        return _TILE * (self.height // _TILE + 1)

    @property
    def columns(self) -> int:
        return -(-self.width // _TILE)

    @property
    def plan(self) -> tuple[int, int]:
        """Chunks, and lines to a chunk."""
        rows = self.batch * self.pitch // _TILE
        count = max(1, min(rows, rows * self.columns // (_TILES_PER_CHANNEL * self.channels)))
        size = -(-rows // count)
        return -(-rows // size), _TILE * size

    def pad(self, image: Image) -> Float[Array, "lines width channels"]:
        padded = jnp.pad(
            image, ((0, 0), (1, self.pitch - self.height - 1), (1, 1 + -self.width % _TILE), (0, 0))
        )
        return jnp.pad(
            padded.reshape(-1, *padded.shape[2:]),
            ((0, math.prod(self.plan) + 2 - self.batch * self.pitch), (0, 0), (0, 0)),
        )

    def transform(
        self, matrix: np.ndarray, padded: Array, first: Int[Array, ""]
    ) -> Float[Array, "36 tiles channels"]:
        """`matrix` applied both ways to the square around each tile of the chunk that starts at line `first`.

        Down it is a matmul over whole lines, and across a sum of slices, which is one vectorised loop. Gathering
        the squares for a single matmul is four times as slow.
        """
        lines, skip = self.plan[1], (_WINDOW - matrix.shape[1]) // 2
        chunk = jax.lax.dynamic_slice_in_dim(padded, first, lines + 2, allow_negative_indices=False)
        phases = jnp.stack([chunk[skip + i :][: lines - 3 : _TILE] for i in range(matrix.shape[1])])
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
        carried, tiles = jax.lax.scan(step, start, jnp.arange(0, math.prod(self.plan), self.plan[1]))
        tall = tiles.reshape(-1, _TILE * self.columns, tiles.shape[-1])
        images = tall[: self.batch * self.pitch].reshape(self.batch, self.pitch, *tall.shape[1:])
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

        def step(total: Array, first: Array) -> tuple[Array, Array]:
            spectra = tiling.transform(_INPUT, given, first)
            total += jnp.einsum("ptc,ptf->pcf", tiling.transform(_SPREAD, padded, first), spectra)
            return total, tiling.untile(jnp.einsum("ptf,pcf->ptc", spectra, flipped))

        total, to_image = tiling.scan(step, jnp.zeros_like(weights))
        to_kernel = np.ascontiguousarray(_KERNEL.T[::-1]) @ total.reshape(len(weights), -1)
        return to_image, to_kernel.reshape(kernel.shape)

    _, output = tiling.scan(
        lambda _, first: (None, tiling.untile(tiling.transform(_INPUT, padded, first) @ weights)), None
    )
    return output, backward
