"""Convolutions that are native on accelerators and rewritten as matmuls on CPUs.

XLA's CPU convolution is up to forty times slower than its matmul wherever a gradient needs a dilated
input, and inside `lax.scan`. Both forms are the same function of the same weights.
"""

import functools
import operator
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxslots.devices import platform
from jaxslots.nn._cpu import matmul_conv
from jaxslots.nn._cpu.spectral_conv import Image, Kernel
from jaxslots.nn._tpu import folded_conv
from jaxslots.nn.folding import AnyImage, Folded, best_fold

Convolution = Callable[[Image, Kernel], Image]


def native_conv(image: Image, kernel: Kernel, strides: tuple[int, int]) -> Image:
    padding = [(size // 2, size // 2) for size in kernel.shape[:2]]
    return jax.lax.conv_general_dilated(image, kernel, strides, padding, dimension_numbers=folded_conv.LAYOUT)


def native_conv_transpose(image: Image, kernel: Kernel, strides: tuple[int, int]) -> Image:
    padding = [(size // 2, size // 2 + step - 1) for size, step in zip(kernel.shape, strides, strict=False)]

    # Both gradients come from the adjoint, a strided convolution. JAX's own rule reverses the whole
    # cotangent, which the TPU compiler puts at a ninth of a MusicSlots step.
    @jax.custom_gradient
    def convolve(image: Image, kernel: Kernel) -> tuple[Image, Callable[[Image], tuple[Image, Kernel]]]:
        output = jax.lax.conv_general_dilated(
            image, kernel, (1, 1), padding, strides, dimension_numbers=folded_conv.LAYOUT
        )

        def backward(cotangent: Image) -> tuple[Image, Kernel]:
            gradient, pullback = jax.vjp(
                lambda k: native_conv(cotangent, matmul_conv.adjoint(k), strides), kernel
            )
            return gradient, pullback(image)[0]

        return output, backward

    return convolve(image, kernel)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _by_platform(cpu: Convolution, default: Convolution, image: Image, kernel: Kernel) -> Image:
    # Differentiating `platform_dependent` itself would keep both branches' residuals on every platform.
    return jax.lax.platform_dependent(image, kernel, cpu=cpu, default=default)


def _forward(
    cpu: Convolution, default: Convolution, image: Image, kernel: Kernel
) -> tuple[Image, tuple[Image, Kernel]]:
    return _by_platform(cpu, default, image, kernel), (image, kernel)


def _backward(
    cpu: Convolution, default: Convolution, inputs: tuple[Image, Kernel], cotangent: Image
) -> tuple[Image, Kernel]:
    def pullback(convolution: Convolution) -> Callable[..., tuple[Image, Kernel]]:
        return lambda image, kernel, cotangent: jax.vjp(convolution, image, kernel)[1](cotangent)

    return jax.lax.platform_dependent(*inputs, cotangent, cpu=pullback(cpu), default=pullback(default))


_by_platform.defvjp(_forward, _backward)


class Conv(nn.Module):
    """A convolution with an odd kernel and `kernel_size // 2` zeros on each side."""

    features: int
    kernel_size: tuple[int, int]
    strides: tuple[int, int] = (1, 1)
    dtype: DTypeLike = jnp.float32
    use_bias: bool = True
    kernel_init: nn.initializers.Initializer = nn.linear.default_kernel_init

    @nn.compact
    def __call__(self, image: AnyImage, *more: Folded) -> AnyImage:
        """From [batch, freq, time, channels] to [batch, new_freq, new_time, features].

        The channels of any `more` images follow those of the first.
        """
        if not all(size % 2 for size in self.kernel_size):
            raise ValueError(f"kernel sizes must be odd, not {self.kernel_size}")
        parts = [part.astype(self.dtype) for part in (Folded.of(image), *more)]
        shape = (*self.kernel_size, sum(part.channels for part in parts), self.features)
        kernel = self.param("kernel", self.kernel_init, shape).astype(self.dtype)
        if platform.target() == "tpu":  # Joining folded images would move every channel to another lane.
            kernels = jnp.split(kernel, np.cumsum([part.channels for part in parts[:-1]], dtype=int), 2)
            output = functools.reduce(operator.add, map(self._convolve, parts, kernels))
        else:
            output = self._convolve(Folded.of(jnp.concatenate([part.unfold() for part in parts], -1)), kernel)
        if self.use_bias:
            output = output.shift(self.param("bias", nn.initializers.zeros, (self.features,)))
        return output if isinstance(image, Folded) else output.unfold()

    def _convolve(self, image: Folded, kernel: Kernel) -> Folded:
        if platform.target() == "tpu":
            return folded_conv.conv(image, kernel, self.strides, best_fold(self.features))
        return self._unfolded(matmul_conv.conv, native_conv, image, kernel)

    def _unfolded(
        self, cpu: Callable[..., Image], default: Callable[..., Image], image: Folded, kernel: Kernel
    ) -> Folded:
        cpu, default = (functools.partial(form, strides=self.strides) for form in (cpu, default))
        return Folded.of(_by_platform(cpu, default, image.unfold(), kernel))


class ConvTranspose(Conv):
    """Upsamples by exactly `strides`.

    This is PyTorch's `ConvTranspose2d` with `padding=kernel_size // 2` and `output_padding=stride - 1`,
    with the kernel stored flipped.
    """

    strides: tuple[int, int] = (2, 2)

    def _convolve(self, image: Folded, kernel: Kernel) -> Folded:
        return self._unfolded(matmul_conv.conv_transpose, native_conv_transpose, image, kernel)
