"""Structural similarity (Wang et al., 2004), which also serves as a loss."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_REACH, _SIGMA = 5, 1.5


def _blur(size: int) -> Float[np.ndarray, "size inner"]:
    """Only the windows that lie wholly inside."""
    distance = np.arange(size)[:, None] - np.arange(_REACH, size - _REACH)
    weights = np.exp(-0.5 * (distance / _SIGMA) ** 2) * (np.abs(distance) <= _REACH)
    return (weights / weights.sum(0)).astype(np.float32)


def ssim(
    true: Float[Array, "*batch rows columns"], found: Float[Array, "*batch rows columns"]
) -> Float[Array, " *batch"]:
    """The range of values is taken to be from 0 to each true image's maximum."""
    down, across = map(_blur, true.shape[-2:])
    top = true.max((-2, -1), keepdims=True) + 1e-3
    true, found = true / top, found / top
    images = jnp.stack([true, found, true**2 + found**2, true * found])
    first, second, squares, product = jnp.matmul(
        down.T, jnp.matmul(images, across, precision="highest"), precision="highest"
    )
    powers, shared = first**2 + second**2, first * second
    brightness = (2 * shared + 0.01**2) / (powers + 0.01**2)
    return (brightness * (2 * (product - shared) + 0.03**2) / (squares - powers + 0.03**2)).mean((-2, -1))
