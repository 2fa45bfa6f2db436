"""Convolutions of folded images."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxslots.nn._cpu.matmul_conv import adjoint
from jaxslots.nn._cpu.spectral_conv import Kernel
from jaxslots.nn.folding import Folded, fullest_fold

LAYOUT = ("NHWC", "HWIO", "NHWC")

_convolve = functools.partial(jax.lax.conv_general_dilated, dimension_numbers=LAYOUT)


def conv(image: Folded, kernel: Kernel, strides: tuple[int, int], fold: int) -> Folded:
    """With `kernel_size // 2` zeros on each side, into an image of that `fold`."""
    if (wanted := fold * strides[1]) != image.fold:
        image = image.refold(wanted if fold > 1 else 1)
    if strides == (1, 1) and fullest_fold(image.channels) >= 4 * fold:
        return _from_few_channels(image, kernel)
    return _banded_conv(image, kernel, strides, fold)


def _from_few_channels(image: Folded, kernel: Kernel) -> Folded:
    """Both gradients come from the adjoint, which puts out many columns of the few channels at once.

    JAX's own would fill a few lanes, in three times the cycles.
    """
    fold, width, widest = image.fold, image.width, fullest_fold(image.channels)

    @jax.custom_gradient
    def convolve(pixels: Array, kernel: Kernel) -> tuple[Array, Callable[[Array], tuple[Array, Kernel]]]:
        def backward(cotangent: Array) -> tuple[Array, Kernel]:
            def back(kernel: Kernel) -> Array:
                return _banded_conv(Folded(cotangent, fold, width), adjoint(kernel), (1, 1), widest).unfold()

            gradient, pullback = jax.vjp(back, kernel)
            return gradient, pullback(pixels)[0]

        return _banded_conv(Folded.of(pixels).refold(fold), kernel, (1, 1), fold).values, backward

    return Folded(convolve(image.unfold(), kernel), fold, width)


def _banded_conv(image: Folded, kernel: Kernel, strides: tuple[int, int], fold: int) -> Folded:
    """`image.fold` must divide `fold` times the stride along the width."""
    (down, across), (rows, columns) = strides, kernel.shape[:2]
    step, width = fold * across // image.fold, -(-image.width // across)
    before = -(-(columns // 2) // image.fold)
    banded = _banded(
        kernel, image.fold, [before * image.fold - columns // 2 + i * across for i in range(fold)]
    )
    needed = (-(-width // fold) - 1) * step + banded.shape[1]
    padding = (rows // 2, rows // 2), (before, needed - before - image.values.shape[2])
    return Folded(_convolve(image.zero_filling(image.values), banded, (down, step), padding), fold, width)


def _banded(
    kernel: Kernel, fold: int, starts: list[int]
) -> Float[Array, "rows taps fold*channels starts*features"]:
    """A copy of the kernel for each output column, among zeros, from that column's start in the input."""
    rows, columns, channels, _ = kernel.shape
    taps = -(-(starts[-1] + columns) // fold)
    copies = [
        jnp.pad(kernel, ((0, 0), (start, taps * fold - columns - start), (0, 0), (0, 0))) for start in starts
    ]
    return jnp.concatenate(copies, -1).reshape(rows, taps, fold * channels, -1)


def enlarge(image: Folded, kernel: Float[Array, "channels 2 2 features"], fold: int) -> Folded:
    """A transposed convolution of size and stride 2."""
    kernel = kernel[:, ::-1].swapaxes(0, 1)
    if fold == 1:
        return Folded.of(
            _convolve(image.unfold(), kernel[:, :, ::-1].swapaxes(1, 2), (1, 1), [(1, 1)] * 2, (2, 2))
        )
    image = image.refold(fold // 2)  # A pixel's two columns lie side by side already.
    banded = _banded(kernel.reshape(2, 1, image.channels, -1), image.fold, list(range(image.fold)))
    return Folded(_convolve(image.values, banded, (1, 1), [(1, 1), (0, 0)], (2, 1)), fold, 2 * image.width)
