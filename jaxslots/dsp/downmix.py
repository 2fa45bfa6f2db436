"""Keeps, in one channel, a sound that is out of phase between left and right. Their mean cancels it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.dsp import fourier
from jaxslots.dsp.spectrogram import power_stft

REACH = 512  # Of the Hilbert filter, in samples. At 16 kHz it passes the lowest notes of a bass.

_FRAME, _FRAMES_AVERAGED = 1024, 4
_CANCELLED = 100  # The side's power over the mid's, in a bin that counts as out of phase.


def side_energies(channels: Float[Array, "samples 2"]) -> Float[Array, "3"]:
    """Of the mid, of the side, and of the side in the bins that the mid lacks. `samples` is a multiple of 4,096."""
    power = power_stft(_mid_and_side(channels), _FRAME, _FRAME, centred=False)
    mid, side = power.reshape(2, -1, _FRAMES_AVERAGED, power.shape[-1]).sum(2)
    return jnp.stack([mid, side, side * (side > _CANCELLED * mid)]).sum((1, 2))


def quadrature_downmix(channels: Float[Array, "samples 2"]) -> Float[Array, " samples-2*REACH"]:
    """The mid plus the side turned by 90 degrees, in which every pan and polarity has the same power."""
    (mid, side), lags = _mid_and_side(channels), np.arange(-REACH, REACH + 1)
    taps = np.where(lags % 2, 2 / (np.pi * np.where(lags, lags, 1)), 0) * np.hanning(len(lags))
    response = fourier.rfft(jnp.pad(taps, (0, len(side) - len(taps))))
    return mid[REACH:-REACH] + fourier.irfft(fourier.rfft(side) * response)[2 * REACH :]


def _mid_and_side(channels: Float[Array, "samples 2"]) -> Float[Array, "2 samples"]:
    left, right = channels.T
    return jnp.stack([left + right, left - right]) / 2
