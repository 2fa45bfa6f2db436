"""Fourier transforms of frames.

A TPU has no FFT unit: XLA builds one from small matmuls and copies. Up to 2,048 points, one full matmul is quicker.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxslots import platform
from jaxslots.batchwise import batchwise

_LONGEST_MATMUL = 2048

_exact = functools.partial(jnp.matmul, precision="highest")


def rfft(frames: Float[Array, "*batch size"]) -> Complex[Array, "*batch size/2+1"]:
    size = frames.shape[-1]
    if not _as_matmul(size):
        return batchwise(jnp.fft.rfft, frames)
    return lax.complex(*(_exact(frames, part) for part in _forward_matrices(size)))


def irfft(spectra: Complex[Array, "*batch size/2+1"]) -> Float[Array, "*batch size"]:
    size = 2 * (spectra.shape[-1] - 1)
    if not _as_matmul(size):
        return batchwise(jnp.fft.irfft, spectra)
    real, imaginary = _forward_matrices(size)
    # Each bin but the first and the last stands for its mirror image too.
    weights = np.r_[1, np.full(size // 2 - 1, 2), 1].astype(np.float32) / size
    return _exact(spectra.real * weights, real.T) + _exact(spectra.imag * weights, imaginary.T)


def _as_matmul(size: int) -> bool:
    return platform.target() == "tpu" and size <= _LONGEST_MATMUL


@functools.cache
def _forward_matrices(size: int) -> tuple[Float[np.ndarray, "size bins"], Float[np.ndarray, "size bins"]]:
    matrix = np.fft.rfft(np.eye(size))
    return matrix.real.astype(np.float32), matrix.imag.astype(np.float32)
