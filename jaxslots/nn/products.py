"""Matmuls, with operands in the shapes and orders that each platform is fast at."""

import functools
import re
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from jaxslots.devices import platform


def product(pattern: str, first: Array, second: Array, dtype: DTypeLike) -> Array:
    """Multiplies in `dtype`, and adds in float32."""
    return jnp.einsum(pattern, first.astype(dtype), second.astype(dtype), preferred_element_type=jnp.float32)


def exact(first: ArrayLike, second: ArrayLike) -> Array:
    """In full float32 on every platform, for products that are small or that only add and pick."""
    return jnp.matmul(first, second, precision="highest")


def materialized(matrix: Array) -> Array:
    """The same values. XLA would fold a transposition into the product, even across an optimisation barrier, and
    its CPU kernel for that is half as fast and has no bfloat16."""
    return jnp.where(matrix == 0, 0, matrix)


def unfused(x: Array) -> Array:
    """The same values, which on a GPU no kernel reaches through. XLA fails on some fusions that it makes for Triton."""
    return jax.lax.optimization_barrier(x) if platform.target() == "gpu" else x


def flat_operands() -> bool:
    """Whether to merge axes until a product is one of matrices, as XLA's fast CPU kernel needs. On an accelerator
    each such reshape would be a copy."""
    return platform.target() == "cpu"


def contract(pattern: str, first: Array, second: Array, dtype: DTypeLike) -> Array:
    """`product`, with gradients that multiply in `dtype` too. JAX's own would multiply in float32."""
    left, right, output = re.split(",|->", pattern)

    @jax.custom_gradient
    def multiply(first: Array, second: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        return product(pattern, first, second, dtype), lambda cotangent: (
            product(f"{output},{right}->{left}", cotangent, second, dtype).astype(first.dtype),
            product(f"{left},{output}->{right}", first, cotangent, dtype).astype(second.dtype),
        )

    return multiply(first, second)


def matmul(
    x: Float[Array, "*batch dim"], kernel: Float[Array, "dim features"], dtype: DTypeLike
) -> Float[Array, "*batch features"]:
    if not flat_operands():
        return contract("...i,io->...o", x, kernel, dtype)

    @jax.custom_gradient
    def multiply(rows: Array, kernel: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        return product("ri,io->ro", rows, kernel, dtype), lambda cotangent: (
            product("ro,oi->ri", cotangent, materialized(kernel.T), dtype).astype(rows.dtype),
            product("ri,ro->io", rows, cotangent, dtype).astype(kernel.dtype),
        )

    return multiply(x.reshape(-1, x.shape[-1]), kernel).reshape(*x.shape[:-1], -1)


def dense_product(x: Array, kernel: Array, *_: Any, **__: Any) -> Array:
    """`matmul`, as the `dot_general` of a Flax `Dense`."""
    if not flat_operands():
        return x @ kernel
    return matmul(x, kernel, x.dtype).astype(x.dtype)


# Flax's layer. On a CPU its own product in bfloat16 would be done in float32.
Dense = functools.partial(nn.Dense, dot_general=dense_product)


class Linear(nn.Module):
    """A dense layer with no bias and a float32 result."""

    features: int
    scale: float = 1.0  # Of the first weights.
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, x: Float[Array, "*batch dim"]) -> Float[Array, "*batch features"]:
        init = nn.initializers.variance_scaling(self.scale**2, "fan_in", "normal")
        return matmul(x, self.param("kernel", init, (x.shape[-1], self.features)), self.dtype)
