"""Normalisation and dropout."""

import functools
import math
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxslots.nn.folding import AnyImage, Folded

Channels = Float[Array, " channels"]

_EPSILON = 1e-5


def unit_rms(x: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
    return x * jax.lax.rsqrt(jnp.mean(x * x, -1, keepdims=True) + _EPSILON)


class BatchNorm(nn.Module):
    """PyTorch's, over the last axis. The running statistics move by `rate` towards each batch's."""

    rate: float

    @nn.compact
    def __call__(self, x: AnyImage, train: bool) -> AnyImage:
        """Of a folded image, or of any array of [*batch, channels]."""
        shape = x.shape[-1:]
        scale = self.param("scale", nn.initializers.ones, shape)
        bias = self.param("bias", nn.initializers.zeros, shape)
        means = self.variable("batch_stats", "mean", jnp.zeros, shape)
        variances = self.variable("batch_stats", "var", jnp.ones, shape)
        image = x if isinstance(x, Folded) else Folded(x, 1, 1)
        if train:
            count = math.prod(x.shape[:-1])
            values, mean, variance = _normalise(image, count, scale, bias)
            means.value += self.rate * (mean - means.value)
            variances.value += self.rate * (variance * count / max(count - 1, 1) - variances.value)
        else:
            gain = scale * jax.lax.rsqrt(variances.value + _EPSILON)
            values = _affine(image, image.values, means.value, gain, bias)
        return Folded(values, x.fold, x.width) if isinstance(x, Folded) else values


def _affine(layout: Folded, x: Array, mean: Channels, gain: Channels, bias: Channels) -> Array:
    return ((x - layout.tile(mean)) * layout.tile(gain) + layout.tile(bias)).astype(x.dtype)


def _normalise(
    image: Folded, count: int, scale: Channels, bias: Channels
) -> tuple[Array, Channels, Channels]:
    """The values, and the mean and variance of each channel's `count` of them.

    Written out, the gradient takes two sums over the batch and keeps nothing but the image.
    """
    tile = image.tile

    def channel_means(values: Array) -> Channels:
        sums = values.sum(tuple(range(values.ndim - 1)), jnp.float32)
        return sums.reshape(image.fold, -1).sum(0) / count

    @jax.custom_gradient
    def normalise(x: Array, scale: Channels, bias: Channels) -> tuple[tuple[Array, Array, Array], Callable]:
        counted = image.zero_filling(x)
        mean = channel_means(counted)
        variance = jnp.maximum(channel_means(jnp.square(counted.astype(jnp.float32))) - mean**2, 0)
        inverse = jax.lax.rsqrt(variance + _EPSILON)

        def backward(cotangents: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            cotangent = cotangents[0]  # Zero past the image's width, where nothing is read.
            shift = channel_means(cotangent)
            tilt = (channel_means(cotangent.astype(jnp.float32) * x) - shift * mean) * inverse
            centred = cotangent - tile(shift) - (x - tile(mean)) * tile(inverse * tilt)
            gradient = image.zero_filling(centred * tile(scale * inverse))
            return gradient.astype(x.dtype), tilt * count, shift * count

        return (_affine(image, x, mean, scale * inverse, bias), mean, variance), backward

    return normalise(image.values, scale, bias)


class Dropout:
    """Dropout that depends on each example's own key, and so not on how a batch is split. Without keys it is off."""

    def __init__(self, keys: Key[Array, " batch"] | None, on: bool = True) -> None:
        self._keys, self._on, self._calls = keys, on, 0

    @property
    def train(self) -> bool:
        return self._keys is not None

    def __call__(self, x: AnyImage, rate: float) -> AnyImage:
        """Of a folded image, or of any array of [batch*copies, *rest]."""
        if self._keys is None or not self._on:
            return x
        self._calls += 1
        values = x.values if isinstance(x, Folded) else x
        seeds = jax.vmap(lambda key: jax.random.bits(jax.random.fold_in(key, self._calls)))(self._keys)
        copies = len(values) // len(seeds)
        # A hash of the place, which fuses into its neighbours. Threefry would cost more than a convolution on a CPU.
        # Places are counted in the unfolded image, and multiplied by the golden ratio one axis at a time.
        steps = [math.prod((x if axis < 2 else values).shape[axis + 1 :]) for axis in range(values.ndim)]
        places = [jnp.arange(size, dtype=jnp.uint32) for size in values.shape]
        places[0] %= copies
        terms = [
            place * jnp.uint32(step * 0x9E3779B1 % 2**32) for place, step in zip(places, steps, strict=True)
        ]
        terms[0] += jnp.repeat(seeds, copies)
        bits = functools.reduce(jnp.add, jnp.meshgrid(*terms, indexing="ij", sparse=True))
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's finaliser.
            bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
        values = jnp.where(bits >= jnp.uint32(int(rate * 2**32)), values / (1 - rate), 0)
        return Folded(values, x.fold, x.width) if isinstance(x, Folded) else values
