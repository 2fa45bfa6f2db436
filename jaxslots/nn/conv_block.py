"""The papers' convolutional block, and its poolings. Images are [batch, time, freq, channels]."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.nn.conv import Conv
from jaxslots.nn.norm import BatchNorm

Image = Float[Array, "batch time freq channels"]
Condition = Float[Array, "batch*slots classes"]

XAVIER = nn.initializers.xavier_uniform()


class ConvBlock(nn.Module):
    """Twice: convolution, batch norm, a shift that depends on the instrument (FiLM), and a leaky ReLU.

    An image may have one row for all the instruments of a song. It is repeated only where the first shift makes
    the copies differ.
    """

    features: int
    norm_rate: float
    leak: float
    dtype: DTypeLike
    shift_init: nn.initializers.Initializer = XAVIER

    @nn.compact
    def __call__(self, image: Image, condition: Condition | None, train: bool) -> Image:
        for i in (1, 2):
            conv = Conv(
                self.features, (3, 3), dtype=self.dtype, use_bias=False, kernel_init=XAVIER, name=f"conv{i}"
            )
            image = BatchNorm(self.norm_rate, name=f"norm{i}")(conv(image), train)
            if condition is not None:
                shift = nn.Dense(
                    self.features, dtype=self.dtype, kernel_init=self.shift_init, name=f"shift{i}"
                )(condition)
                if len(image) < len(shift):
                    image = jnp.repeat(image, len(shift) // len(image), 0)
                image += shift[:, None, None]
            image = nn.leaky_relu(image, self.leak) if self.leak else nn.relu(image)
        return image


def conv_block(remat: bool) -> type[ConvBlock]:
    return nn.remat(ConvBlock, static_argnums=3) if remat else ConvBlock


def average_pool(image: Image, down: int, across: int) -> Image:
    """What does not fill a window is dropped."""
    return jax.lax.platform_dependent(
        image,
        cpu=lambda image: functools.reduce(jnp.add, _slices(image, down, across)) / (down * across),
        default=lambda image: nn.avg_pool(image, (down, across), (down, across)),
    )


def max_pool(image: Image, down: int = 2, across: int = 2) -> Image:
    return jax.lax.platform_dependent(
        image,
        cpu=lambda image: functools.reduce(jnp.maximum, _slices(image, down, across)),
        default=lambda image: nn.max_pool(image, (down, across), (down, across)),
    )


def _slices(image: Image, down: int, across: int) -> list[Image]:
    """Fast on a CPU, where the gradient of a pooling is not. On a TPU they would force copies into other layouts."""
    batch, height, width, channels = image.shape
    height, width = height // down, width // across
    windows = image[:, : height * down, : width * across].reshape(
        batch, height, down, width, across, channels
    )
    return [part for row in jnp.unstack(windows, axis=2) for part in jnp.unstack(row, axis=3)]
