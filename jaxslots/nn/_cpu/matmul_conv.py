"""Strided and transposed convolutions as stride-1 convolutions, and those as matmuls."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxslots.devices.batchwise import batchwise
from jaxslots.nn._cpu import banded_conv, spectral_conv, winograd
from jaxslots.nn._cpu.spectral_conv import Image, Kernel
from jaxslots.nn.products import matmul

# With fewer channels or taps, Fourier transforms cost more than the multiplications that they save.
_FEWEST_CHANNELS, _FEWEST_TAPS = 32, 9
# With more channels or fewer pixels, the zeros of a banded matrix cost more than the copies that it saves.
_MOST_BANDED_CHANNELS, _FEWEST_BANDED_PIXELS = 8, 16_384
_FEWEST_PIXELS = 256  # On a device. With fewer, Winograd's form spends more on the kernel than it saves.


def conv(image: Image, kernel: Kernel, strides: tuple[int, int]) -> Image:
    """Folds each stride's phases into the input channels."""
    batch, height, width, channels = image.shape
    (down, across), features = strides, kernel.shape[-1]
    if (*kernel.shape[:2], *strides) == (3, 3, 1, 1) and min(channels, features) >= _FEWEST_CHANNELS:
        wide_image, wide_kernel = image.astype(jnp.float32), kernel.astype(jnp.float32)
        return batchwise(_wide_three, wide_image, shared=(wide_kernel,)).astype(image.dtype)
    if (*kernel.shape[:2], *strides) == (3, 3, 2, 2):
        return _halve(image, kernel)
    image = jnp.pad(image, ((0, 0), (0, -height % down), (0, -width % across), (0, 0)))
    image = image.reshape(batch, -1, down, -(-width // across), across, channels).swapaxes(2, 3)
    kernel = _split_taps(kernel, strides, first_phase=True).transpose(0, 2, 1, 3, 4, 5)
    return _stride_one(image.reshape(*image.shape[:3], -1), kernel.reshape(*kernel.shape[:2], -1, features))


def _wide_three(kernel: Kernel, image: Image) -> Image:
    few = image[..., 0].size < _FEWEST_PIXELS
    return _gather_taps(image, kernel) if few else winograd.conv(image, kernel)


def _halve(image: Image, kernel: Kernel) -> Image:
    """A 3x3 kernel at stride 2, as one matmul over its nine taps. Folded, it would have 36, most of them zero."""
    batch, height, width, channels = image.shape
    rows, columns = -(-height // 2), -(-width // 2)
    padded = jnp.pad(image, ((0, 0), (1, 1 + height % 2), (1, 1 + width % 2), (0, 0)))
    phases = padded.reshape(batch, rows + 1, 2, columns + 1, 2, channels)
    taps = [
        phases[:, i // 2 : i // 2 + rows, i % 2, j // 2 : j // 2 + columns, j % 2]
        for i, j in np.ndindex(3, 3)
    ]
    output = matmul(jnp.concatenate(taps, -1), kernel.reshape(9 * channels, -1), image.dtype)
    return output.astype(image.dtype)


def conv_transpose(image: Image, kernel: Kernel, strides: tuple[int, int]) -> Image:
    """Computes each phase of the output as channels of its own, and interleaves them."""
    kernel = _split_taps(kernel, strides, first_phase=False)[:, ::-1, :, ::-1].transpose(0, 2, 4, 1, 3, 5)
    return _stride_one(image, kernel.reshape(*kernel.shape[:3], -1), strides)


def adjoint(kernel: Kernel) -> Kernel:
    """The kernel that takes a convolution's output back to its input. It is its own inverse."""
    return kernel[::-1, ::-1].swapaxes(2, 3)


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


def _stride_one(image: Image, kernel: Kernel, phases: tuple[int, int] = (1, 1)) -> Image:
    rows, columns, channels, features = kernel.shape
    if min(channels, features) >= _FEWEST_CHANNELS and rows * columns >= _FEWEST_TAPS:
        # Its transforms cancel large terms, which takes more digits than bfloat16 has.
        return spectral_conv.conv(image.astype(jnp.float32), kernel.astype(jnp.float32), phases).astype(
            image.dtype
        )
    batch, height, width, _ = image.shape
    if (
        max(channels, features) <= _MOST_BANDED_CHANNELS
        and batch * height * width >= _FEWEST_BANDED_PIXELS
        and width % banded_conv.PIXELS == 0
        and columns <= banded_conv.PIXELS + 1
    ):
        output = banded_conv.conv(image, kernel)
    else:  # The shifted copies are made on whichever side has fewer channels.
        output = _gather_taps(image, kernel) if channels <= features else _scatter_taps(image, kernel)
    output = output.reshape(batch, height, width, *phases, -1).swapaxes(2, 3)
    return output.reshape(batch, height * phases[0], width * phases[1], -1)


def _gather_taps(image: Image, kernel: Kernel) -> Image:
    # One axis at a time takes rows + columns slices, not their product, and compiles faster for it.
    for axis in (2, 1):
        size, taps = image.shape[axis], kernel.shape[axis - 1]
        padded = jnp.pad(image, [(taps // 2,) * 2 if other == axis else (0, 0) for other in range(4)])
        image = jnp.concatenate(
            [jax.lax.slice_in_dim(padded, i, i + size, axis=axis) for i in range(taps)], -1
        )
    return image @ kernel.reshape(-1, kernel.shape[-1])


@jax.custom_gradient
def _scatter_taps(image: Image, kernel: Kernel) -> tuple[Image, Callable[[Image], tuple[Image, Kernel]]]:
    (height, width), (rows, columns) = image.shape[1:3], kernel.shape[:2]
    padding = [(0, 0), (rows // 2, rows // 2), (columns // 2, columns // 2), (0, 0)]
    taps = [np.s_[:, i : i + height, j : j + width] for i in range(rows) for j in range(columns)]
    products = image @ kernel.transpose(2, 0, 1, 3).reshape(image.shape[-1], -1)
    parts = jnp.split(jnp.pad(products, padding), len(taps), -1)

    def backward(cotangent: Image) -> tuple[Image, Kernel]:
        # Taps lead, so that the wide image is read as it lies and never transposed.
        padded, flipped = jnp.pad(cotangent, padding), adjoint(kernel)
        pixels = image.reshape(-1, image.shape[-1])
        shifted = jnp.concatenate([padded[tap].reshape(len(pixels), -1).T for tap in taps])
        image_gradient = (shifted.T @ flipped.reshape(len(shifted), -1)).reshape(image.shape)
        return image_gradient, adjoint((shifted @ pixels).reshape(flipped.shape))

    return jnp.asarray(sum(part[tap] for part, tap in zip(parts, taps, strict=True))), backward
