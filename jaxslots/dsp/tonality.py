"""Tells pitched sound from noise."""

import numpy as np
from jaxtyping import Float

from jaxslots.dsp.spectrogram import hann

_FFT_SIZE, _NEIGHBOURS, _LOWEST_BIN = 4096, 41, 6
# In one frame of noise, the highest of 2,000 bins is about 11 dB over the median by chance.
_PROMINENCE_DB = 14.0


def is_pitched(samples: Float[np.ndarray, " samples"]) -> bool:
    """Whether some partial stands out of the spectrum around it. Takes at least 4,096 samples, at about 16 kHz."""
    frames = np.lib.stride_tricks.sliding_window_view(samples, _FFT_SIZE)[:: _FFT_SIZE // 4]
    power = (np.abs(np.fft.rfft(frames * hann(_FFT_SIZE))) ** 2).mean(0)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(power, _NEIGHBOURS // 2, "edge"), _NEIGHBOURS)
    background = np.median(around, axis=1) + 1e-6 * power.max()
    return bool((power > background * 10 ** (_PROMINENCE_DB / 10))[_LOWEST_BIN:].any())
