"""The fast network: three streams that all four heads share.

Quick frames resolve attacks. A stream by pitch class treats all twelve alike, so that what it learns in one key it
knows in all. Slow frames join both and span whole bars.
"""

from collections.abc import Mapping

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Key

from jaxslots.models.analysis import features
from jaxslots.models.analysis.features import STRIDE, Features
from jaxslots.nn.gru import BiGRU
from jaxslots.nn.harmonic_trunk import FrameBlock, Frames
from jaxslots.nn.norm import Dropout, unit_rms
from jaxslots.nn.products import Dense, matmul

Classes = Float[Array, "batch slow 12 channels"]

_DROPOUT = 0.1


class Circulant(nn.Module):
    """A convolution around the circle of pitch classes, as one matmul."""

    features: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, classes: Classes) -> Classes:
        channels = classes.shape[-1]
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (12 * channels, self.features))
        whole = jnp.concatenate([jnp.roll(kernel, shift * channels, 0) for shift in range(12)], 1)
        mixed = matmul(classes.reshape(*classes.shape[:2], -1), whole, self.dtype)
        return mixed.reshape(*classes.shape[:3], -1) + self.param(
            "bias", nn.initializers.zeros, (self.features,)
        )


class ClassBlock(nn.Module):
    """A residual block over pitch classes: a dilated convolution along time, alike for all twelve."""

    dilation: int
    across: bool  # Whether the block mixes pitch classes.
    dtype: DTypeLike

    @nn.compact
    def __call__(self, classes: Classes) -> Classes:
        (_, length, _, channels), step = classes.shape, self.dilation
        padded = jnp.pad(unit_rms(classes), ((0, 0), (step, step), (0, 0), (0, 0)))
        taps = jnp.concatenate([padded[:, start : start + length] for start in (0, step, 2 * step)], -1)
        hidden = nn.relu(Dense(channels, dtype=self.dtype, name="expand")(taps))
        contract = (
            Circulant(channels, self.dtype, name="contract")
            if self.across
            else Dense(channels, dtype=self.dtype, name="contract")
        )
        return classes + 0.5 * contract(hidden)


class FastAnalyzer(nn.Module):
    """The fast network. It takes and gives what `SpecTNT` and the tagger do, with a beat logit for every frame."""

    heads: tuple[str, ...]
    tags: int
    modalities: tuple[str, ...]  # "sound", "rolls" or both.
    channels: int  # Of the pitch classes.
    width: int  # Of the slow frames. The quick ones have half.
    depth: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, inputs: Mapping[str, Array], keys: Key[Array, " batch"] | None) -> dict[str, Array]:
        """Logits by head. `keys` turn on dropout and a random equaliser."""
        dropout, width = Dropout(keys), self.width
        streams = [features.of_sound(inputs["sound"], keys)] if "sound" in self.modalities else []
        streams += (
            [features.of_rolls(inputs["rolls"], inputs["playing"])] if "rolls" in self.modalities else []
        )
        given = Features(*(jnp.concatenate(parts, -1) for parts in zip(*streams, strict=True)))

        def dense(name: str, x: Array, width: int) -> Array:
            return Dense(width, dtype=self.dtype, name=name)(x).astype(jnp.float32)

        def along_time(name: str, frames: Frames, dilations: list[int]) -> Frames:
            for number, dilation in enumerate(dilations):
                frames = FrameBlock(dilation, self.dtype, name=f"{name}{number}")(frames)
            return frames

        def by_class(name: str, classes: Classes, dilations: list[int]) -> Classes:
            for number, dilation in enumerate(dilations):
                classes = ClassBlock(dilation, number % 2 == 0, self.dtype, name=f"{name}{number}")(classes)
            return classes

        def triads(name: str, classes: Classes) -> Float[Array, "batch slow 25"]:
            major, minor, none = jnp.unstack(dense(name, unit_rms(classes), 3), axis=-1)
            return jnp.concatenate([major, minor, none.mean(-1, keepdims=True)], -1)

        doubling = [2**i for i in range(2 * self.depth)]
        quick = along_time("attack", dense("quick_input", given.quick, width // 2), doubling[: self.depth])
        classes = Circulant(self.channels, self.dtype, name="class_input")(given.classes)
        classes = by_class("harmony", classes, doubling[: self.depth])
        summary = nn.relu(dense("summary", unit_rms(classes), self.channels))
        folded = unit_rms(quick).reshape(len(quick), -1, STRIDE * quick.shape[-1])
        slow = dense(
            "slow_input",
            dropout(jnp.concatenate([folded, 2 * summary.mean(2), summary.max(2)], -1), _DROPOUT),
            width,
        )
        slow = along_time("bar", slow, doubling)
        slow += dense("recall", BiGRU(width // 2, self.dtype, name="memory")(unit_rms(slow)), width)
        slow = dropout(unit_rms(slow), _DROPOUT)

        logits = {}
        if "downbeat" in self.heads:
            quick += dense("unfold", slow, STRIDE * quick.shape[-1]).reshape(quick.shape)
            quick = along_time("beat", quick, [3**i for i in range(self.depth)])
            logits["downbeat"] = dense("beats", unit_rms(quick), 2) / 2 - jnp.array([2.0, 1.0])
        if {"chord", "key"} & set(self.heads):
            classes += dense("timing", slow, self.channels)[:, :, None] / 2
            classes = by_class("progression", classes, [2 * 3**i for i in range(self.depth)])
        if "chord" in self.heads:
            logits["chord"] = triads("chords", dropout(classes, _DROPOUT))
        if "key" in self.heads:
            cues = nn.relu(dense("cues", unit_rms(classes), self.channels)).mean(1, keepdims=True)
            tonal = nn.relu(
                Circulant(self.channels, self.dtype, name="tonality")(dropout(unit_rms(cues), _DROPOUT))
            )
            logits["key"] = triads("keys", tonal + dense("local_key", unit_rms(classes), self.channels) / 4)
        if "tagging" in self.heads:
            grouped = given.quick.reshape(len(quick), -1, STRIDE, given.quick.shape[-1])
            timbre = dense("timbre_input", jnp.concatenate([grouped.mean(2), given.slow, folded], -1), width)
            timbre = along_time("timbre", timbre, doubling[: self.depth])
            cues = nn.relu(dense("timbre_cues", jnp.concatenate([unit_rms(timbre), slow], -1), 2 * width))
            pooled = jnp.concatenate([2 * cues.mean(1), cues.max(1) / 2], -1)
            logits["tagging"] = dense("tags", dropout(pooled, 2 * _DROPOUT), self.tags) / 2 - 1
        return logits
