"""A convolution with few channels, as one matmul that gives several neighbouring pixels at a time.

With one pixel for each row of the matmul, copying the taps takes far longer than multiplying them. Neighbours share
most of their taps, so here far less is copied, and the kernel becomes a banded matrix.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.nn._cpu.spectral_conv import Image, Kernel

PIXELS = 8  # In a row of the matmul.


@jax.custom_gradient
def conv(image: Image, kernel: Kernel) -> tuple[Image, Callable[[Image], tuple[Image, Kernel]]]:
    """At stride 1. The image's width is a multiple of `PIXELS`, and the kernel's is at most one more than it."""
    patches = _patches(image, kernel)
    band, to_kernel = jax.vjp(_band, kernel)

    def backward(cotangent: Image) -> tuple[Image, Kernel]:
        flipped = kernel[::-1, ::-1].swapaxes(2, 3)
        image_gradient = (_patches(cotangent, flipped) @ _band(flipped)).reshape(image.shape)
        return image_gradient, to_kernel(patches.T @ cotangent.reshape(len(patches), -1))[0]

    return (patches @ band).reshape(*image.shape[:3], -1), backward


def _patches(image: Image, kernel: Kernel) -> Float[Array, "patches taps"]:
    (batch, height, width, channels), (rows, columns) = image.shape, kernel.shape[:2]
    sides = (columns // 2 * channels, (PIXELS - columns // 2) * channels)
    padded = jnp.pad(image.reshape(batch, height, -1), ((0, 0), (rows // 2, rows // 2), sides))
    groups = padded.reshape(batch, -1, width // PIXELS + 1, PIXELS * channels)
    spans = jnp.concatenate([groups[:, :, :-1], groups[:, :, 1:, : (columns - 1) * channels]], -1)
    patches = jnp.concatenate([spans[:, i : i + height] for i in range(rows)], -1)
    return patches.reshape(-1, patches.shape[-1])


def _band(kernel: Kernel) -> Float[Array, "taps outputs"]:
    columns, features = kernel.shape[1], kernel.shape[3]
    reads = np.stack([np.eye(PIXELS + columns - 1, PIXELS, -j) for j in range(columns)]).astype(kernel.dtype)
    return jnp.einsum("jsp,ijcf->iscpf", reads, kernel).reshape(-1, PIXELS * features)
