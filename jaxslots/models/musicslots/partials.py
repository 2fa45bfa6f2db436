"""Where a harmonic sound puts its power: the only knowledge of music that our networks start with."""

import functools

import numpy as np
from jaxtyping import Float

from jaxslots.dsp.spectrogram import hann
from jaxslots.music.bank import MEL
from jaxslots.music.names import pitch_hertz


def sinusoid_bands(hertz: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape freq"]:
    """The mel power of steady sinusoids, each with a peak of 1 in the FFT. Zero past the Nyquist rate."""
    oversampling = 16
    lobe = np.abs(np.fft.rfft(hann(MEL.fft_size), oversampling * MEL.fft_size)) ** 2
    distance = np.abs(np.arange(len(MEL.filters)) - hertz[..., None] * MEL.fft_size / MEL.rate)
    power = np.interp(distance * oversampling, np.arange(len(lobe)), lobe / lobe[0])
    return ((power @ MEL.filters) * (hertz < MEL.rate / 2)[..., None]).astype(np.float32)


@functools.cache
def combs(pitches: range) -> Float[np.ndarray, "pitches freq"]:
    """1 at a pitch's partials, falling in decibels to 0 at 40 dB under them."""
    power = np.stack(
        [sinusoid_bands(np.arange(f0, MEL.rate / 2, f0)).sum(0) for f0 in pitch_hertz(np.array(pitches))]
    )
    return np.clip(1 + np.log10(power / power.max(1, keepdims=True) + 1e-4) / 4, 0, 1)
