"""Strided and transposed convolutions as stride-1 convolutions, and those as matmuls."""

import jax.numpy as jnp

from jaxslots.nn import winograd
from jaxslots.nn.winograd import Image, Kernel

# Under this many channels, Winograd's transforms cost more than the multiplications that they save.
_WIDE = 32


def conv(image: Image, kernel: Kernel, strides: tuple[int, int]) -> Image:
    """Folds each stride's phases into the input channels."""
    batch, height, width, channels = image.shape
    (down, across), features = strides, kernel.shape[-1]
    image = jnp.pad(image, ((0, 0), (0, -height % down), (0, -width % across), (0, 0)))
    image = image.reshape(batch, -1, down, -(-width // across), across, channels).swapaxes(2, 3)
    kernel = _split_taps(kernel, strides, first_phase=True).transpose(0, 2, 1, 3, 4, 5)
    return _stride_one(image.reshape(*image.shape[:3], -1), kernel.reshape(*kernel.shape[:2], -1, features))


def conv_transpose(image: Image, kernel: Kernel, strides: tuple[int, int]) -> Image:
    """Computes each phase of the output as channels of its own, and interleaves them."""
    batch, height, width, channels = image.shape
    down, across = strides
    kernel = _split_taps(kernel, strides, first_phase=False)[:, ::-1, :, ::-1].transpose(0, 2, 4, 1, 3, 5)
    phases = _stride_one(image, kernel.reshape(*kernel.shape[:2], channels, -1))
    phases = phases.reshape(batch, height, width, down, across, -1).swapaxes(2, 3)
    return phases.reshape(batch, height * down, width * across, -1)


def _split_taps(kernel: Kernel, strides: tuple[int, int], first_phase: bool) -> jnp.ndarray:
    """To [rows, phase, columns, phase, in, out], with the centre tap in the first or last phase of the
    middle row and column."""
    padding, shape = [], []
    for size, step in zip(kernel.shape, strides, strict=False):
        reach = -(-(size // 2) // step)
        before = reach * step - size // 2 + (0 if first_phase else step - 1)
        padding.append((before, (2 * reach + 1) * step - size - before))
        shape += [2 * reach + 1, step]
    return jnp.pad(kernel, (*padding, (0, 0), (0, 0))).reshape(*shape, *kernel.shape[2:])


def _stride_one(image: Image, kernel: Kernel) -> Image:
    rows, columns, channels, features = kernel.shape
    if min(channels, features) >= _WIDE and 1 < max(rows, columns) <= winograd.LARGEST_KERNEL:
        return winograd.conv(image, kernel)
    batch, height, width, _ = image.shape
    padding = ((0, 0), (rows // 2, rows // 2), (columns // 2, columns // 2))
    taps = [
        (slice(None), slice(i, i + height), slice(j, j + width)) for i in range(rows) for j in range(columns)
    ]
    # The shifted copies are made on whichever side has fewer channels.
    if channels <= features:
        padded = jnp.pad(image, (*padding, (0, 0)))
        return jnp.concatenate([padded[tap] for tap in taps], -1) @ kernel.reshape(-1, features)
    products = image @ kernel.transpose(2, 0, 1, 3).reshape(channels, -1)
    products = jnp.pad(products.reshape(batch, height, width, -1, features), (*padding, (0, 0), (0, 0)))
    return jnp.asarray(sum(products[(*tap, index)] for index, tap in enumerate(taps)))
