"""Normalisation and dropout."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

_EPSILON = 1e-5


def unit_rms(x: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
    return x * jax.lax.rsqrt(jnp.mean(x * x, -1, keepdims=True) + _EPSILON)


class BatchNorm(nn.Module):
    """PyTorch's, over the last axis. The running statistics move by `rate` towards each batch's."""

    rate: float

    @nn.compact
    def __call__(self, x: Float[Array, "*batch channels"], train: bool) -> Float[Array, "*batch channels"]:
        shape = x.shape[-1:]
        scale, bias = (
            self.param("scale", nn.initializers.ones, shape),
            self.param("bias", nn.initializers.zeros, shape),
        )
        means = self.variable("batch_stats", "mean", jnp.zeros, shape)
        variances = self.variable("batch_stats", "var", jnp.ones, shape)
        if not train:
            return ((x - means.value) * (scale * jax.lax.rsqrt(variances.value + _EPSILON)) + bias).astype(
                x.dtype
            )
        normalised, mean, variance = _normalise(x, scale, bias)
        count = x.size // x.shape[-1]
        means.value += self.rate * (mean - means.value)
        variances.value += self.rate * (variance * count / max(count - 1, 1) - variances.value)
        return normalised


def _channel_means(x: Float[Array, "*batch channels"]) -> Float[Array, " channels"]:
    return x.mean(tuple(range(x.ndim - 1)), jnp.float32)


@jax.custom_gradient
def _normalise(x: Array, scale: Array, bias: Array) -> tuple[tuple[Array, Array, Array], Callable]:
    """Written out, the gradient takes two sums over the batch and keeps nothing but `x`."""
    mean = _channel_means(x)
    variance = jnp.maximum(_channel_means(jnp.square(x.astype(jnp.float32))) - mean**2, 0)
    inverse = jax.lax.rsqrt(variance + _EPSILON)

    def backward(cotangents: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cotangent, count = cotangents[0], x.size // x.shape[-1]
        shift = _channel_means(cotangent)
        tilt = (_channel_means(cotangent.astype(jnp.float32) * x) - shift * mean) * inverse
        gradient = (cotangent - shift - (x - mean) * (inverse * tilt)) * (scale * inverse)
        return gradient.astype(x.dtype), tilt * count, shift * count

    return (((x - mean) * (scale * inverse) + bias).astype(x.dtype), mean, variance), backward


class Dropout:
    """Dropout that depends on each example's own key, and so not on how a batch is split. Without keys it is off."""

    def __init__(self, keys: Key[Array, " batch"] | None) -> None:
        self._keys, self._calls = keys, 0

    @property
    def train(self) -> bool:
        return self._keys is not None

    def __call__(
        self, x: Float[Array, "batch*copies *rest"], rate: float
    ) -> Float[Array, "batch*copies *rest"]:
        if self._keys is None:
            return x
        self._calls += 1
        seeds = jax.vmap(lambda key: jax.random.bits(jax.random.fold_in(key, self._calls)))(self._keys)
        seeds = jnp.repeat(seeds, len(x) // len(seeds)).reshape(-1, *[1] * (x.ndim - 1))
        # A hash of the place, which fuses into its neighbours. Threefry would cost more than a convolution on a CPU.
        place = jnp.arange(len(x), dtype=jnp.uint32).reshape(seeds.shape) % (len(x) // len(self._keys))
        for axis in range(1, x.ndim):
            place = place * x.shape[axis] + jax.lax.broadcasted_iota(jnp.uint32, x.shape, axis)
        bits = place * jnp.uint32(0x9E3779B1) + seeds
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's finaliser.
            bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
        return jnp.where(bits >= jnp.uint32(int(rate * 2**32)), x / (1 - rate), 0)
