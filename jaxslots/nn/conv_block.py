"""The papers' convolutional block. Images are [batch, time, freq, channels]."""

import functools
from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.nn.conv import Conv
from jaxslots.nn.folding import Folded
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
    def __call__(self, images: Sequence[Folded], condition: Condition | None, train: bool) -> Folded:
        """The images' channels follow one another."""
        for i in (1, 2):
            conv = Conv(
                self.features, (3, 3), dtype=self.dtype, use_bias=False, kernel_init=XAVIER, name=f"conv{i}"
            )
            image = BatchNorm(self.norm_rate, name=f"norm{i}")(conv(*images), train)
            if condition is not None:
                shift = nn.Dense(
                    self.features, dtype=self.dtype, kernel_init=self.shift_init, name=f"shift{i}"
                )(condition)
                if (copies := len(shift) // len(image.values)) > 1:
                    image = image.map(functools.partial(jnp.repeat, repeats=copies, axis=0))
                image = image.shift(shift)
            image = image.map(lambda x: nn.leaky_relu(x, self.leak) if self.leak else nn.relu(x))
            images = [image]
        return image


def conv_block(remat: bool) -> type[ConvBlock]:
    return nn.remat(ConvBlock, static_argnums=3) if remat else ConvBlock
