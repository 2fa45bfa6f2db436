"""Tells pitched sound from noise."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxslots.dsp.spectrogram import power_stft

_FFT_SIZE, _REACH, _LOWEST_BIN = 4096, 20, 6
# In one frame of noise, the highest of 2,000 bins is about 11 dB over the median by chance.
_PROMINENCE_DB = 14.0


def is_pitched(samples: Float[Array, " samples"]) -> Bool[Array, ""]:
    """Whether some partial stands out of the spectrum around it. Takes at least 4,096 samples, at about 16 kHz."""
    power = power_stft(samples, _FFT_SIZE, _FFT_SIZE // 4, centred=False).mean(0)
    around = power[
        (jnp.arange(len(power))[:, None] + jnp.arange(-_REACH, _REACH + 1)).clip(0, len(power) - 1)
    ]
    background = power / 10 ** (_PROMINENCE_DB / 10) - 1e-6 * power.max()
    # What exceeds most of them exceeds their median, which would take a sort.
    return ((background[:, None] > around).sum(1) > _REACH)[_LOWEST_BIN:].any()
