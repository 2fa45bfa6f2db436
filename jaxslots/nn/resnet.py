"""ResNet-34 (He et al., 2016) as an encoder."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.nn.conv import Conv
from jaxslots.nn.folding import Folded
from jaxslots.nn.norm import BatchNorm
from jaxslots.nn.pointwise import Pointwise

Image = Float[Array, "batch freq time channels"]

_NORM_RATE, _INIT = 0.1, nn.initializers.variance_scaling(2, "fan_out", "normal")


class _Block(nn.Module):
    features: int
    stride: int
    flat: bool
    dtype: DTypeLike

    @nn.compact
    def __call__(self, image: Folded, train: bool) -> Folded:
        def layer(number: int, x: Folded, stride: int) -> Folded:
            size, strides = ((1, 3), (1, stride)) if self.flat else ((3, 3), (stride, stride))
            x = Conv(self.features, size, strides, self.dtype, False, _INIT, name=f"conv{number}")(x)
            return BatchNorm(_NORM_RATE, name=f"norm{number}")(x, train)

        change = layer(2, layer(1, image, self.stride).map(nn.relu), 1)
        if self.stride > 1:
            image = Pointwise(self.features, self.dtype, _INIT, False, self.stride, name="project")(image)
            image = BatchNorm(_NORM_RATE, name="project_norm")(image, train)
        return (image + change).map(nn.relu)


class ResNet(nn.Module):
    """Encodes an image as a grid of features, with ResNet-34's blocks by default.

    Its root has stride 1 and no pooling, so four stages give a grid an eighth of the image each way.

    Attributes:
        width: The features of the first stage. Each later stage doubles them.
        depths: The number of blocks in each stage.
        remat: Compute each block again in the backward pass, to save memory.
        flat: Convolve along time only, for an image that is one row high.
    """

    width: int = 64
    depths: tuple[int, ...] = (3, 4, 6, 3)
    remat: bool = False
    dtype: DTypeLike = jnp.float32
    flat: bool = False

    @nn.compact
    def __call__(self, image: Image, train: bool) -> Float[Array, "batch rows columns features"]:
        """With `train`, batch norm uses the batch's statistics, and "batch_stats" must be mutable."""
        root = Conv(self.width, (1 if self.flat else 7, 7), (1, 1), self.dtype, False, _INIT, name="root")
        grid = BatchNorm(_NORM_RATE, name="root_norm")(root(Folded.of(image)), train).map(nn.relu)
        block = nn.remat(_Block, static_argnums=2) if self.remat else _Block
        for stage, depth in enumerate(self.depths):
            for number in range(depth):
                stride = 2 if stage and not number else 1
                layer = block(
                    self.width << stage, stride, self.flat, self.dtype, name=f"block{stage}_{number}"
                )
                grid = layer(grid, train)
        return grid.unfold()
