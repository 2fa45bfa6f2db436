"""Matmuls in the operand orders that XLA's fast CPU kernel takes."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float


def product(pattern: str, first: Array, second: Array, dtype: DTypeLike) -> Array:
    """Multiplies in `dtype`, and adds in float32."""
    return jnp.einsum(pattern, first.astype(dtype), second.astype(dtype), preferred_element_type=jnp.float32)


def exact(first: ArrayLike, second: ArrayLike) -> Array:
    """In full float32 on every platform, for products that are small or that only add and pick."""
    return jnp.matmul(first, second, precision="highest")


def written_out(matrix: Array) -> Array:
    """The same values. XLA would fold a transposition into the product, even across an optimisation barrier, and
    its CPU kernel for that is half as fast and has no bfloat16."""
    return jnp.where(matrix == 0, 0, matrix)


def matmul(
    x: Float[Array, "*batch dim"], kernel: Float[Array, "dim features"], dtype: DTypeLike
) -> Float[Array, "*batch features"]:
    @jax.custom_gradient
    def multiply(rows: Array, kernel: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        return product("ri,io->ro", rows, kernel, dtype), lambda cotangent: (
            product("ro,oi->ri", cotangent, written_out(kernel.T), dtype).astype(rows.dtype),
            product("ri,ro->io", rows, cotangent, dtype).astype(kernel.dtype),
        )

    return multiply(x.reshape(-1, x.shape[-1]), kernel).reshape(*x.shape[:-1], -1)


def dense_product(x: Array, kernel: Array, *_: Any, **__: Any) -> Array:
    """`matmul`, as the `dot_general` of a Flax `Dense`."""
    return matmul(x, kernel, x.dtype).astype(x.dtype)


class Linear(nn.Module):
    """A dense layer with no bias and a float32 result."""

    features: int
    scale: float = 1.0  # Of the first weights.
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, x: Float[Array, "*batch dim"]) -> Float[Array, "*batch features"]:
        init = nn.initializers.variance_scaling(self.scale**2, "fan_in", "normal")
        return matmul(x, self.param("kernel", init, (x.shape[-1], self.features)), self.dtype)
