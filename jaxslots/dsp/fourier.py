"""Fourier transforms of real signals, along the last axis.

A TPU has no FFT unit: XLA builds one from small matmuls and copies. Up to 2,048 points, one full matmul is quicker.
A longer signal is cut into rows, and transformed down its columns and then along its rows (Bailey's four-step FFT).
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxslots.devices import platform
from jaxslots.devices.batchwise import batchwise

_LONGEST_MATMUL = 2048
_COLUMNS = 128  # A TPU's vector width.

_exact = functools.partial(jnp.matmul, precision="highest")


def rfft(frames: Float[Array, "*batch size"]) -> Complex[Array, "*batch size/2+1"]:
    """As `jnp.fft.rfft`."""
    size = frames.shape[-1]
    if _in_one_matmul(size):
        return lax.complex(*(_exact(frames, part) for part in _forward_matrices(size)))
    if _in_rows(size):
        return _rfft_in_rows(frames)
    return _on_each_device(jnp.fft.rfft, frames)


def irfft(spectra: Complex[Array, "*batch size/2+1"], size: int | None = None) -> Float[Array, "*batch size"]:
    """The inverse of `rfft`. An odd `size` must be given."""
    size = size or 2 * (spectra.shape[-1] - 1)
    if not _in_one_matmul(size) and not _in_rows(size):
        return _on_each_device(functools.partial(jnp.fft.irfft, n=size), spectra)
    # Each bin stands for its mirror image too, unless it is its own.
    weights = np.where(2 * np.arange(size // 2 + 1) % size, 2, 1).astype(np.float32) / size
    real, imaginary = spectra.real * weights, spectra.imag * weights
    if not _in_one_matmul(size):
        return _irfft_in_rows(real, imaginary, size)
    cosines, sines = _forward_matrices(size)
    return _exact(real, cosines.T) + _exact(imaginary, sines.T)


def _in_one_matmul(size: int) -> bool:
    return platform.target() == "tpu" and size <= _LONGEST_MATMUL


def _in_rows(size: int) -> bool:
    return platform.target() == "tpu" and size % _COLUMNS == 0 and size // _COLUMNS <= _LONGEST_MATMUL


def _on_each_device(transform: Callable[[Array], Array], array: Array) -> Array:
    return batchwise(transform, array) if array.ndim > 1 else transform(array)


def _rfft_in_rows(frames: Float[Array, "*batch size"]) -> Complex[Array, "*batch size/2+1"]:
    *batch, size = frames.shape
    down, twiddles, along = _row_factors(size)
    grid = frames.reshape(*batch, -1, _COLUMNS)
    columns = lax.complex(_exact(down.real, grid), _exact(down.imag, grid)) * twiddles
    return _exact(columns, along).swapaxes(-1, -2).reshape(*batch, -1)[..., : size // 2 + 1]


def _irfft_in_rows(
    real: Float[Array, "*batch size/2+1"], imaginary: Float[Array, "*batch size/2+1"], size: int
) -> Float[Array, "*batch size"]:
    """The adjoint of `_rfft_in_rows`."""
    *batch, bins = real.shape
    down, twiddles, along = _row_factors(size)
    padding = [(0, 0)] * len(batch) + [(0, len(down) * along.shape[1] - bins)]
    grid = jnp.pad(lax.complex(real, imaginary), padding).reshape(*batch, -1, len(down))
    columns = _exact(grid.swapaxes(-1, -2), along.conj().T) * twiddles.conj()
    return (_exact(down.real, columns.real) + _exact(down.imag, columns.imag)).reshape(*batch, size)


@functools.cache
def _forward_matrices(size: int) -> tuple[Float[np.ndarray, "size bins"], Float[np.ndarray, "size bins"]]:
    matrix = np.fft.rfft(np.eye(size))
    return matrix.real.astype(np.float32), matrix.imag.astype(np.float32)


@functools.cache
def _row_factors(size: int) -> tuple[Complex[np.ndarray, "_ _"], ...]:
    """The transform of a column, the twiddle factors, and the half of a row's transform that a real signal needs."""
    rows = size // _COLUMNS
    twiddles = np.exp(-2j * np.pi * np.outer(np.arange(rows), np.arange(_COLUMNS)) / size)
    factors = np.fft.fft(np.eye(rows)), twiddles, np.fft.rfft(np.eye(_COLUMNS))
    return tuple(factor.astype(np.complex64) for factor in factors)
