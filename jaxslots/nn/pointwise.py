"""Dense layers over the pixels of a folded image. Their parameters are those of Flax's `Dense`."""

import flax.linen as nn
from jax.typing import DTypeLike

from jaxslots.devices import platform
from jaxslots.nn._tpu import folded_conv
from jaxslots.nn.folding import Folded, best_fold
from jaxslots.nn.products import dense_product, unfused


class Pointwise(nn.Module):
    """A 1x1 convolution."""

    features: int
    dtype: DTypeLike
    kernel_init: nn.initializers.Initializer
    use_bias: bool = True
    stride: int = 1

    @nn.compact
    def __call__(self, image: Folded) -> Folded:
        kernel = self.param("kernel", self.kernel_init, (image.channels, self.features)).astype(self.dtype)
        image, stride = image.astype(self.dtype), self.stride
        if platform.target() == "tpu":
            image = folded_conv.conv(
                image, kernel[None, None], (stride, stride), max(image.fold // stride, 1)
            )
        else:
            pixels = image.unfold()[:, ::stride, ::stride]
            image = Folded.of((unfused(pixels) if stride > 1 else pixels) @ kernel)
        if self.use_bias:
            image = image.shift(self.param("bias", nn.initializers.zeros, (self.features,)))
        return image


class ConvTranspose2x2(nn.Module):
    """A transposed convolution of size and stride 2, which gives each pixel four of its own."""

    features: int
    dtype: DTypeLike
    kernel_init: nn.initializers.Initializer

    @nn.compact
    def __call__(self, image: Folded) -> Folded:
        batch, height, width, channels = image.shape
        kernel = self.param("kernel", self.kernel_init, (channels, 4 * self.features)).astype(self.dtype)
        image = image.astype(self.dtype)
        if platform.target() == "tpu":
            return folded_conv.enlarge(image, kernel.reshape(channels, 2, 2, -1), best_fold(self.features))
        four = dense_product(image.unfold(), kernel).reshape(batch, height, width, 2, 2, -1)
        return Folded.of(four.swapaxes(2, 3).reshape(batch, 2 * height, 2 * width, -1))
