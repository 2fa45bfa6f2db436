"""Convolutions that are native on accelerators and rewritten as matmuls on CPUs.

XLA's CPU convolution is up to forty times slower than its matmul wherever a gradient needs a dilated
input, and inside `lax.scan`. Both forms are the same function of the same weights.
"""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.nn import cpu_conv
from jaxslots.nn.spectral_conv import Image, Kernel

Convolution = Callable[[Image, Kernel], Image]
_LAYOUT = ("NHWC", "HWIO", "NHWC")


def native_conv(image: Image, kernel: Kernel, strides: tuple[int, int]) -> Image:
    padding = [(size // 2, size // 2) for size in kernel.shape[:2]]
    return jax.lax.conv_general_dilated(image, kernel, strides, padding, dimension_numbers=_LAYOUT)


def native_conv_transpose(image: Image, kernel: Kernel, strides: tuple[int, int]) -> Image:
    padding = [(size // 2, size // 2 + step - 1) for size, step in zip(kernel.shape, strides, strict=False)]

    # Both gradients come from the adjoint, a strided convolution. JAX's own rule reverses the whole
    # cotangent, which the TPU compiler puts at a ninth of a MusicSlots step.
    @jax.custom_gradient
    def convolve(image: Image, kernel: Kernel) -> tuple[Image, Callable[[Image], tuple[Image, Kernel]]]:
        output = jax.lax.conv_general_dilated(
            image, kernel, (1, 1), padding, strides, dimension_numbers=_LAYOUT
        )

        def backward(cotangent: Image) -> tuple[Image, Kernel]:
            gradient, pullback = jax.vjp(
                lambda k: native_conv(cotangent, cpu_conv.adjoint(k), strides), kernel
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

    def _forms(self) -> tuple[Callable[..., Image], Callable[..., Image]]:
        return cpu_conv.conv, native_conv

    @nn.compact
    def __call__(
        self, image: Float[Array, "batch freq time channels"]
    ) -> Float[Array, "batch new_freq new_time features"]:
        if not all(size % 2 for size in self.kernel_size):
            raise ValueError(f"kernel sizes must be odd, not {self.kernel_size}")
        shape = (*self.kernel_size, image.shape[-1], self.features)
        kernel = self.param("kernel", self.kernel_init, shape).astype(self.dtype)
        cpu, default = (functools.partial(form, strides=self.strides) for form in self._forms())
        output = _by_platform(cpu, default, image.astype(self.dtype), kernel)
        if self.use_bias:
            output += self.param("bias", nn.initializers.zeros, (self.features,)).astype(self.dtype)
        return output


class ConvTranspose(Conv):
    """Upsamples by exactly `strides`.

    This is PyTorch's `ConvTranspose2d` with `padding=kernel_size // 2` and `output_padding=stride - 1`,
    with the kernel stored flipped.
    """

    strides: tuple[int, int] = (2, 2)

    def _forms(self) -> tuple[Callable[..., Image], Callable[..., Image]]:
        return cpu_conv.conv_transpose, native_conv_transpose
