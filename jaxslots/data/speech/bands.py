"""The speaker networks' spectrogram. Its bands are evenly spaced in octaves, so a shift is a change of voice."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxslots.dsp.filterbanks import triangles
from jaxslots.dsp.spectrogram import abs2, stft
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import cut

FFT_SIZE, HOP = 768, 256
FRAMES = 4  # In one step, the unit of time in which speakers are told apart.
STEP = FRAMES * HOP
HERTZ = np.geomspace(60, 7500, 112)  # 16 to an octave.

Bands = Float[np.ndarray, "frames bands"]

_BINS, _BLOCK = np.fft.rfftfreq(FFT_SIZE, 1 / RATE), 256 * HOP


@functools.cache
def _pooling() -> Float[np.ndarray, "bins bands"]:
    """Sums the power of bins into bands. A band that is narrower than a bin interpolates between two."""
    narrow = np.gradient(HERTZ) < _BINS[1]
    return np.where(narrow, triangles(HERTZ, _BINS).T, unpooling())


@functools.cache
def unpooling() -> Float[np.ndarray, "bins bands"]:
    """Interpolates from bands to bins."""
    return triangles(_BINS, HERTZ)


def pooled(spectrum: Complex[Array, "*batch bins"]) -> Float[Array, "*batch bands"]:
    """The powers of frames as long as ours, at any rate."""
    bins = min(spectrum.shape[-1], len(_BINS))
    return jnp.matmul(abs2(spectrum)[..., :bins], _pooling()[:bins], precision="highest")


def band_powers(sound: Float[np.ndarray, " samples"]) -> Bands:
    """Of centred frames. One program serves every length."""
    frames = 1 + len(sound) // HOP
    starts = range(-FFT_SIZE // 2, frames * HOP - FFT_SIZE // 2, _BLOCK)
    blocks = (cut(sound, start, _BLOCK + FFT_SIZE - HOP).astype(np.float32) for start in starts)
    return np.concatenate([_block_powers(block) for block in blocks])[:frames]


@jax.jit
def _block_powers(block: Float[Array, " samples"]) -> Float[Array, "frames bands"]:
    return pooled(stft(block, FFT_SIZE, HOP, centred=False))
