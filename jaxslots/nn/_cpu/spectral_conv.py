"""Stride-1 convolution in the Fourier domain, with every stage a matmul.

Tiles go through a DFT along each axis, each frequency mixes channels with three real products (Gauss's
trick), and the inverse DFTs bring them back. A 5x5 kernel then takes 1.8 multiplications per pixel and pair
of channels, in place of 25; Winograd's F(4x4, 5x5) takes 4, and loses a digit more in float32.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

Image = Float[Array, "batch freq time channels"]
Kernel = Float[Array, "rows columns channels features"]

# A longer tile wastes less on overlap, but costs more to transform and has a larger kernel spectrum.
_TILE = 32


@dataclasses.dataclass(frozen=True)
class _Axis:
    size: int
    reach: int  # Taps on each side of the kernel's centre.

    @property
    def tiles(self) -> int:
        return -(-self.size // _TILE)

    @property
    def tile(self) -> int:
        return -(-self.size // self.tiles)

    @property
    def overlap(self) -> int:
        """A lone tile is surrounded by zeros, which need not be stored."""
        return self.reach if self.tiles > 1 else 0

    def windows(self, image: Float[Array, "freq time *rest"], axis: int) -> Float[Array, "freq time ..."]:
        """Cuts the first or second axis into overlapping windows, counted by a new third axis."""
        if self.tiles == 1:
            return image
        padding = [(0, 0)] * image.ndim
        padding[axis] = (self.overlap, self.tiles * self.tile - self.size + self.overlap)
        padded, width = jnp.pad(image, padding), self.tile + 2 * self.overlap
        starts = range(0, self.tiles * self.tile, self.tile)
        return jnp.stack([jax.lax.slice_in_dim(padded, at, at + width, axis=axis) for at in starts], 2)

    def transforms(self, real: bool) -> tuple[Complex[np.ndarray, "..."], ...]:
        """For a window [freqs, window], for the kernel [freqs, taps], and back [tile, freqs].

        Frequencies lie half a bin off zero, so that a real signal's pair up with none left over.
        """
        length = self.tile + self.overlap + self.reach
        length += length % 2 if real else 0
        count = length // 2 if real else length
        angles = 2j * np.pi * (np.arange(count)[:, None] + 0.5) / length
        window = np.exp(-angles * np.arange(-self.overlap, self.tile + self.overlap))
        return (
            window,
            np.exp(angles * np.arange(-self.reach, self.reach + 1)),
            np.exp(angles * np.arange(self.tile)).T / count,
        )


@functools.cache
def _matrices(down: _Axis, across: _Axis) -> tuple[Float[np.ndarray, "..."], ...]:
    """The two forward stages, the kernel's transform and the two inverse stages, on real planes."""
    (first, kernel_down, last), (second, kernel_across, third) = (
        down.transforms(True),
        across.transforms(False),
    )
    freqs = len(first)
    first = np.stack([first.real, first.imag], 1).reshape(2 * freqs, -1)
    # (a + ib)(c + id) = (m1 - m3) + i(m1 + m2), with m1 = (a + b)c, m2 = a(d - c) and m3 = b(c + d).
    second = np.concatenate([second, 1j * second], 1)
    second = np.concatenate([second.real + second.imag, second.real, second.imag])
    kernel = np.einsum("ki,lj->klij", kernel_down, kernel_across)
    kernel = np.stack([kernel.real, kernel.imag - kernel.real, kernel.real + kernel.imag], 1)
    third = np.concatenate([(1 + 1j) * third, 1j * third, -third], 1)
    third = np.concatenate([third.real, third.imag])
    last = np.stack([last.real, -last.imag], 2).reshape(-1, 2 * freqs)
    # As batched matmuls, the middle stages need no transposition.
    second, third = (np.tile(matrix, (freqs, 1, 1)) for matrix in (second, third))
    return tuple(
        m.astype(np.float32) for m in (first, second, kernel.reshape(-1, kernel[0, 0, 0].size), third, last)
    )


# JAX's own gradients of a matmul come out in operand orders that XLA gives to a kernel half as fast.
def _transform(matrix: Float[np.ndarray, "*freqs new old"], x: Array) -> Float[Array, "*freqs new rest"]:
    @jax.custom_gradient
    def product(x: Array) -> tuple[Array, Callable[[Array], Array]]:
        return matrix @ x, lambda cotangent: np.ascontiguousarray(matrix.swapaxes(-1, -2)) @ cotangent

    return product(x.reshape(*matrix.shape[:-2], matrix.shape[-1], -1))


@jax.custom_gradient
def _mix(
    x: Float[Array, "freqs tiles channels"], weights: Float[Array, "freqs channels features"]
) -> tuple[Float[Array, "freqs tiles features"], Callable[[Array], tuple[Array, Array]]]:
    return x @ weights, lambda g: (jnp.einsum("ptf,pcf->ptc", g, weights), jnp.einsum("ptc,ptf->pcf", x, g))


def conv(image: Image, kernel: Kernel, phases: tuple[int, int] = (1, 1)) -> Image:
    """With zero padding that keeps the size. The features hold `phases`, which are interleaved into pixels."""
    batch, height, width, channels = image.shape
    down, across = _Axis(height, kernel.shape[0] // 2), _Axis(width, kernel.shape[1] // 2)
    first, second, to_spectrum, third, last = _matrices(down, across)
    weights = _transform(to_spectrum, kernel).reshape(-1, channels, kernel.shape[-1])

    # Transposing before cutting is three times as fast as after.
    x = down.windows(across.windows(image.transpose(1, 2, 0, 3), 1), 0)
    x = _transform(second, _transform(first, x))
    x = _mix(x.reshape(len(weights), -1, channels), weights)
    x = _transform(last, _transform(third, x))
    x = x.reshape(down.tile, across.tile, down.tiles, across.tiles, batch, *phases, -1).transpose(
        4, 2, 0, 5, 3, 1, 6, 7
    )
    x = x.reshape(batch, down.tiles * down.tile * phases[0], -1, x.shape[-1])
    return x[:, : height * phases[0], : width * phases[1]]
