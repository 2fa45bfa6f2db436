"""The paper's denoiser: the U-Net of its Appendix B."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.dsp.filterbanks import even_triangles
from jaxslots.models.demix.spectra import Spectrogram
from jaxslots.nn.conv_block import Image, conv_block
from jaxslots.nn.folding import Folded
from jaxslots.nn.pointwise import Pointwise
from jaxslots.nn.pooling import max_pool

_DOWN, _UP = (64, 128, 256, 512, 512), (256, 128, 64, 64)
_NORM_RATE, _LEAK = 0.1, 0.01

SIDE_MULTIPLE = 2 ** len(_UP)


class UNet(nn.Module):
    """The denoiser of denoise-then-demix: a spectrogram of any piano into that of one canonical piano.

    `(spectrogram, train)` takes and gives magnitudes of [batch, time, bands]. Both sides must be multiples of 16.
    Collections: "params", and "batch_stats", which must be mutable with `train`. It uses no Flax RNG stream.

    Attributes:
        narrowing: Divides every width: 1 is the paper's size, and 2, 4, 8 or 16 a smaller network.
        dtype: What the layers compute in. Parameters and results are float32.
        remat: Whether to recompute activations in the backward pass, which saves memory.
    """

    narrowing: int
    dtype: DTypeLike
    remat: bool

    @nn.compact
    def __call__(self, spectrogram: Spectrogram, train: bool = False) -> Float[Array, "batch time bands"]:
        def block(width: int, name: str, *images: Folded) -> Folded:
            layer = conv_block(self.remat)(width // self.narrowing, _NORM_RATE, _LEAK, self.dtype, name=name)
            return layer(images, None, train)

        skips = [block(_DOWN[0], "down0", Folded.of(spectrogram[..., None]))]
        for number, width in enumerate(_DOWN[1:], 1):
            skips.append(block(width, f"down{number}", max_pool(skips[-1])))
        image = skips.pop()
        for number, width in enumerate(_UP, 1):
            image = block(width, f"up{number}", skips.pop(), Folded.of(_enlarge(image.unfold())))
        output = Pointwise(1, self.dtype, nn.initializers.normal(0.01), name="output")
        return output(image).unfold()[..., 0].astype(jnp.float32)


def _enlarge(image: Image) -> Image:
    """Bilinearly to twice the size, with the corners aligned. As matmuls, whose gradients need no scatter."""
    batch, height, width, channels = image.shape
    down, across = (jnp.asarray(even_triangles(2 * size, size), image.dtype) for size in (height, width))
    wide = jnp.broadcast_to(across, (batch * height, *across.shape)) @ image.reshape(-1, width, channels)
    tall = jnp.broadcast_to(down, (batch, *down.shape)) @ wide.reshape(batch, height, -1)
    return tall.reshape(batch, 2 * height, 2 * width, channels)
