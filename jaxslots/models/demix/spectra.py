"""The spectrograms that are denoised and demixed. They are magnitudes, so that notes nearly add."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.dsp.filterbanks import bin_triangles, mel_filters
from jaxslots.dsp.spectrogram import power_stft
from jaxslots.io.audio import RATE
from jaxslots.music.names import pitch_hertz
from jaxslots.music.rolls import KEYS, LOWEST
from jaxslots.nn import harmonic_features
from jaxslots.nn.products import exact

Spectrogram = Float[Array, "*batch time bands"]

BANDS_PER_KEY = 3
TINY = 1e-24  # Keeps the slope of a square root finite in silence.


@dataclasses.dataclass(frozen=True)
class FrontEnd:
    """A magnitude spectrogram, in mel bands or in three bands to each key."""

    rate: int
    fft_size: int
    hop: int
    mel_bands: int  # Or 0, for three bands to each key.

    @property
    def frame_rate(self) -> float:
        return self.rate / self.hop

    @property
    def overhang(self) -> int:
        """The samples that a frame's window reaches to each side."""
        return self.fft_size // 2

    @functools.cached_property
    def filters(self) -> Float[np.ndarray, "bins bands"]:
        """The matrix from STFT bins to bands."""
        if self.mel_bands:
            return mel_filters(self.rate, self.fft_size, self.mel_bands)
        centres = pitch_hertz(LOWEST + (np.arange(KEYS * BANDS_PER_KEY) - 1) / BANDS_PER_KEY)
        spacing = np.gradient(centres)
        widths = np.maximum(spacing, self.rate / self.fft_size)
        weights = bin_triangles(self.rate, self.fft_size, centres, widths)
        # Low bands share their bins, and would otherwise count many times over.
        return (weights * np.sqrt(spacing / widths)).astype(np.float32)

    def __call__(self, sound: Float[Array, "*batch samples"]) -> Spectrogram:
        """The sound has `overhang` samples to spare at each end. A sinusoid's bin holds its amplitude."""
        frames = (sound.shape[-1] - 2 * self.overhang) // self.hop
        power = power_stft(sound, self.fft_size, self.hop, frames, centred=False)
        return exact(jnp.sqrt(power + TINY) * (4 / self.fft_size), self.filters)


PAPER = FrontEnd(44_100, 4096, 512, 256)
FAST = FrontEnd(RATE, 2048, harmonic_features.HOP, 0)
