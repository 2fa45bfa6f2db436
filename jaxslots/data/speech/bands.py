"""The speaker networks' spectrogram. Its bands are evenly spaced in octaves, so a shift is a change of voice."""

import functools

import numpy as np
import scipy.fft
from jaxtyping import Float

from jaxslots.dsp.filterbanks import triangles
from jaxslots.dsp.spectrogram import hann
from jaxslots.io.audio import RATE

FFT_SIZE, HOP = 768, 256
FRAMES = 4  # In one step, the unit of time in which speakers are told apart.
STEP = FRAMES * HOP
HERTZ = np.geomspace(60, 7500, 112)  # 16 to an octave.

Bands = Float[np.ndarray, "frames bands"]

_BINS = np.fft.rfftfreq(FFT_SIZE, 1 / RATE)


@functools.cache
def pooling() -> Float[np.ndarray, "bins bands"]:
    """Sums the power of bins into bands. A band that is narrower than a bin interpolates between two."""
    narrow = np.gradient(HERTZ) < _BINS[1]
    return np.where(narrow, triangles(HERTZ, _BINS).T, unpooling())


@functools.cache
def unpooling() -> Float[np.ndarray, "bins bands"]:
    """Interpolates from bands to bins."""
    return triangles(_BINS, HERTZ)


def band_powers(sound: Float[np.ndarray, " samples"]) -> Bands:
    """Of centred frames, on the host."""
    padded = np.pad(sound.astype(np.float32), FFT_SIZE // 2)
    frames = np.lib.stride_tricks.sliding_window_view(padded, FFT_SIZE)[::HOP]
    spectrum = scipy.fft.rfft(frames * hann(FFT_SIZE))
    return (spectrum.real**2 + spectrum.imag**2) @ pooling()
