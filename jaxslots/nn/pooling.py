"""Poolings over windows that do not overlap. What does not fill a window is dropped."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxslots.devices import platform
from jaxslots.nn._cpu.spectral_conv import Image
from jaxslots.nn._tpu import folded_conv
from jaxslots.nn.folding import Folded


def average_pool(image: Folded, down: int, across: int) -> Folded:
    if platform.target() == "tpu":
        return _average_by_convolution(image, down, across)
    pooled = jax.lax.platform_dependent(
        image.unfold(),
        cpu=lambda image: functools.reduce(jnp.add, _slices(image, down, across)) / (down * across),
        default=lambda image: nn.avg_pool(image, (down, across), (down, across)),
    )
    return Folded.of(pooled)


def _average_by_convolution(image: Folded, down: int, across: int) -> Folded:
    """The TPU compiler fuses the norm and the activation before it into a convolution, and into its gradient."""
    channels = image.channels
    if image.fold % across:
        window = (down, across)
        return Folded.of(nn.avg_pool(image.unfold(), window, window))
    fold = image.fold // across
    kernel = np.kron(np.repeat(np.eye(fold), across, 0), np.eye(channels)) / (down * across)
    values = jax.lax.conv_general_dilated(
        image.values,
        jnp.asarray(np.broadcast_to(kernel, (down, 1, *kernel.shape)), image.values.dtype),
        (down, 1),
        "VALID",
        dimension_numbers=folded_conv.LAYOUT,
    )
    return _cropped(values, fold, image.width // across)


def max_pool(image: Folded, down: int = 2, across: int = 2) -> Folded:
    if image.fold % across:
        return Folded.of(_max_pool(image.unfold(), down, across))
    columns = jnp.split(_max_pool(image.values, down, 1), image.fold, -1)
    windows = [columns[first : first + across] for first in range(0, image.fold, across)]
    values = jnp.concatenate([functools.reduce(_larger, window) for window in windows], -1)
    return _cropped(values, image.fold // across, image.width // across)


def _larger(first: Array, second: Array) -> Array:
    """The gradient of `jnp.maximum` tests for equality with the result, and is lost where XLA rounds a recomputed
    input differently."""
    return jnp.where(first >= second, first, second)


def _cropped(values: Array, fold: int, width: int) -> Folded:
    return Folded(values[:, :, : -(-width // fold)], fold, width)


def _max_pool(image: Image, down: int, across: int) -> Image:
    if down == across == 1:
        return image

    def by_slices(image: Image) -> Image:
        return functools.reduce(_larger, _slices(image, down, across))

    # On a GPU, the gradient of XLA's own pooling is a scatter into a copy of the image.
    return jax.lax.platform_dependent(
        image,
        cpu=by_slices,
        cuda=by_slices,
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
