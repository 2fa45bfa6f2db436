"""Joins the masks of overlapping chunks, and keeps each voice in one place, though slots have no order."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxslots.inference.chunks import Chunks
from jaxslots.inference.programs import Program
from jaxslots.io.buffer import Signal
from jaxslots.nn.matching import match

_QUIET = 5e-4  # An overlap with less of the greatest power so far says nothing about who is who.
# How much more than its fade a chunk counts: the first has nothing to fade from, and padding only lets the tail out.
FIRST, MIDDLE, PADDING = map(np.float32, (1, 0, -1))


class Masked(NamedTuple):
    """A stretch of the mixture's spectrum, and a mask for each slot."""

    spectrum: Complex[Array, "*batch frames bins"]
    masks: Complex[Array, "*batch slots frames bins"]


class Carry(NamedTuple):
    """What a chunk leaves for the next."""

    tail: Masked  # The frames that the next overlaps.
    order: Int[Array, " slots"]
    power: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Chunks of `samples` that overlap by about a `share` of them, and by one frame at least."""

    samples: int
    share: float
    hop: int
    bins: int
    slots: int

    @property
    def frames(self) -> int:
        return 1 + self.samples // self.hop

    @property
    def stride(self) -> int:
        return int(np.clip(round(self.samples * (1 - self.share) / self.hop), 1, self.frames - 1))

    def starts(self, length: int) -> range:
        """The first sample of each chunk."""
        return range(0, max(length - self.samples, 0) + self.stride * self.hop, self.stride * self.hop)

    def read(self, signal: Signal, start: int) -> Float[np.ndarray, "samples *rest"]:
        """A short chunk is repeated, which keeps its level."""
        return np.resize(signal[start : start + self.samples], (self.samples, *signal.shape[1:]))

    def stretches(self, length: int) -> Chunks:
        """Where the stitched frames lie."""
        return Chunks(length, self.stride, 0, self.hop)

    def silence(self, frames: int) -> Masked:
        zeros: Any = np.zeros((self.slots, frames, self.bins), np.complex64)
        return Masked(zeros[0], zeros)

    def first_carry(self) -> Carry:
        order: Any = np.arange(self.slots, dtype=np.int32)
        return Carry(self.silence(self.frames - self.stride), order, np.float32(0))  # type: ignore[arg-type]


def add_chunk(
    carry: Carry,
    chunk: Masked,
    weight: Float[Array, ""],
    true: Complex[Array, "slots frames bins"] | None = None,
) -> tuple[Carry, Masked]:
    """The frames that no later chunk overlaps. Slots take the order nearest to the tail, or to the `true` voices."""
    overlap, voices = len(carry.tail.spectrum), chunk.masks * chunk.spectrum
    stride = len(chunk.spectrum) - overlap
    power = jnp.maximum(carry.power, (chunk.spectrum * chunk.spectrum.conj()).real.mean())
    wanted = carry.tail.masks * chunk.spectrum[:overlap] if true is None else true
    similarity = (wanted[:, None] * voices[:, : wanted.shape[1]].conj()).real.mean((2, 3))
    if true is None:
        similarity += (_QUIET * power + 1e-30) * jax.nn.one_hot(carry.order, len(voices))
    order = match(-similarity[None])[0]
    rising = np.sin(np.pi / 2 * (np.arange(overlap, dtype=np.float32) + 0.5) / overlap) ** 2
    fade = (weight + rising).clip(0, 1)

    def faded(tail: Array, new: Array) -> Array:
        head = tail + fade[:, None] * (new[..., :overlap, :] - tail)
        return jnp.concatenate([head, new[..., overlap:, :]], -2)

    joined = jax.tree.map(faded, carry.tail, Masked(chunk.spectrum, chunk.masks[order]))
    done, tail = (Masked(*(its[..., part, :] for its in joined)) for part in np.s_[:stride, stride:])
    return Carry(tail, order, power), done


_add_chunk = Program(add_chunk, compile_quickly=True)


def stitch(
    layout: Layout,
    chunks: Iterable[Masked],
    carry: Carry | None = None,
    true: Iterable[Complex[Array, "slots frames bins"]] = (),
) -> Iterator[tuple[Carry, Masked]]:
    """`add_chunk` on the device, from the first chunk or from a `carry`. After the last it goes on without end."""
    for chunk, voices in itertools.zip_longest(chunks, true):
        carry, done = _add_chunk(carry or layout.first_carry(), chunk, MIDDLE if carry else FIRST, voices)
        yield carry, done
    while True:
        carry, done = _add_chunk(carry, layout.silence(layout.frames), PADDING, None)
        yield carry, done
