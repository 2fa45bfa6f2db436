"""What the paper's networks start with: a harmonic spectrogram, and residual blocks."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.dsp.spectrogram import power_stft, to_db
from jaxslots.io.audio import RATE
from jaxslots.music.names import pitch_hertz
from jaxslots.nn.conv import Conv
from jaxslots.nn.conv_block import Image
from jaxslots.nn.folding import Folded
from jaxslots.nn.norm import BatchNorm
from jaxslots.nn.pooling import max_pool
from jaxslots.nn.products import exact

HOP, BANDS, HARMONICS = 256, 128, 6
STRIDE = 4  # Of the residual blocks, along time.
NORM_RATE = 0.1

_FFT_SIZE, _C1 = 512, 24


class HarmonicSpectrogram(nn.Module):
    """Won et al. (2020): triangles at six harmonics of 128 quarter tones from C1, whose Q is learned."""

    @nn.compact
    def __call__(self, sound: Float[Array, "batch samples"]) -> Float[Array, "batch time bands harmonics"]:
        centres = np.outer(pitch_hertz(_C1 + np.arange(BANDS) / 2), np.arange(1, HARMONICS + 1)).ravel()
        distances = np.abs(np.fft.rfftfreq(_FFT_SIZE, 1 / RATE)[:, None] - centres) / (
            0.1079 * centres + 24.7
        )
        filters = jnp.maximum(
            1 - 2 * self.param("q", nn.initializers.ones, ()) * distances.astype(np.float32), 0
        )
        power = power_stft(sound, _FFT_SIZE, HOP, sound.shape[1] // HOP)
        return to_db(exact(power, filters)).reshape(*power.shape[:2], BANDS, HARMONICS)


class ResidualBlock(nn.Module):
    """Two 3x3 convolutions with batch norm, and a shortcut. It keeps an image's size, and gives `features` channels."""

    features: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, image: Folded, train: bool) -> Folded:
        def layer(name: str, x: Folded) -> Folded:
            x = Conv(self.features, (3, 3), dtype=self.dtype, use_bias=False, name=f"conv_{name}")(x)
            return BatchNorm(NORM_RATE, name=f"norm_{name}")(x, train)

        shortcut = image if image.channels == self.features else layer("shortcut", image)
        return (shortcut + layer("second", layer("first", image).map(nn.relu))).map(nn.relu)


class ResidualFront(nn.Module):
    """Three blocks, which divide time by 4 and frequency by 8."""

    features: int
    dtype: DTypeLike
    remat: bool

    @nn.compact
    def __call__(self, image: Image, train: bool) -> Image:
        block = nn.remat(ResidualBlock, static_argnums=2) if self.remat else ResidualBlock
        folded = Folded.of(image.astype(self.dtype))
        for number, along_time in enumerate((2, 2, 1)):
            folded = block(self.features, self.dtype, name=f"block{number}")(folded, train)
            folded = max_pool(folded, along_time, 2)
        return folded.unfold()
