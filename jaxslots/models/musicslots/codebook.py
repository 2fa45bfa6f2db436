"""`musicslots:fast`: slots bind to entries of a learned codebook of notes, by explaining the chord away.

Training is hard EM with a gradient M-step, and sees chords alone. Entries settle on whole, single notes because they
start as harmonic combs and learn their detail late, no two slots take one pitch, and a slot has a price that falls.
Too low a price early on splits notes, and too high a price later merges them.
"""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Key

from jaxslots.dsp.filterbanks import even_triangles
from jaxslots.dsp.spectrogram import to_power
from jaxslots.models.musicslots.base import Chord, Progress, Slots
from jaxslots.music.bank import MEL, PAPER_PITCHES
from jaxslots.music.names import pitch_hertz

_HERTZ = pitch_hertz(np.array(PAPER_PITCHES))
_PITCH_KNOTS, _BAND_KNOTS = 6, 10
_UNDER_FUNDAMENTAL_DB = 15.0
_SHAPE_PACE = 0.6  # Shared parameters move every entry at once, so they take smaller steps.
# Timbres wait until their common shape fits the data, or the first to fit would take every note.
_TIMBRES_FROM = 0.04
_PRICE_SPREAD = 0.5  # Of the price's logarithm, from chord to chord.
_OVERSHOOT_WEIGHT = 4.0
_SPANS_IN_TRAINING, _SPANS = 4, 8


@functools.cache
def _combs() -> Float[np.ndarray, "pitches freq"]:
    """1 at a pitch's partials, falling in decibels to 0 at 40 dB under them. The model knows no more of music."""
    power = np.stack([MEL.of_sinusoids(np.arange(f0, MEL.rate / 2, f0)).sum(0) for f0 in _HERTZ])
    return np.clip(1 + np.log10(power / power.max(1, keepdims=True) + 1e-4) / 4, 0, 1)


class Codebook(nn.Module):
    """`timbres` spectrograms for each pitch, in decibels.

    An entry is `level + depth * comb(pitch) + detail`. Level and depth are smooth in pitch and frequency
    and belong to the timbre. Detail is free, and stays zero until `detail_from` of the training is done.
    """

    timbres: int
    detail_from: float
    dtype: DTypeLike

    def setup(self) -> None:
        shape = (2, self.timbres, _PITCH_KNOTS, _BAND_KNOTS, MEL.frames)
        self.common = self.param("common", _first_shape)
        self.timbre = self.param("timbre", _first_timbres, self.timbres)
        self.register = self.param("register", nn.initializers.zeros, shape)
        self.detail = self.param(
            "detail", nn.initializers.zeros, (len(PAPER_PITCHES), self.timbres, MEL.bands, MEL.frames)
        )

    def entries(self, progress: Progress) -> Float[Array, "entries freq time"]:
        """Entry i has pitch i // timbres. Built in float32, where a small update is not lost."""
        own = _learned_from(_TIMBRES_FROM, progress, self.timbre[:, :, None] + self.register)
        knots = _SHAPE_PACE * (self.common[:, None, None] + own)
        knots = jnp.einsum(
            "pj,cmjkt->cpmkt", even_triangles(len(PAPER_PITCHES), _PITCH_KNOTS), knots, precision="highest"
        )
        level, depth = jnp.einsum(
            "fk,cpmkt->cpmft", even_triangles(MEL.bands, _BAND_KNOTS), knots, precision="highest"
        )
        shaped = level + depth * _combs()[:, None, :, None]
        # Without this ceiling, an unused high pitch bends its smooth level into some low note's shape.
        fundamental = np.abs(MEL.edges[1:-1] - _HERTZ[:, None]).argmin(1)
        ceiling = (
            jax.lax.stop_gradient(shaped)[np.arange(len(_HERTZ)), :, fundamental].max(-1)
            - _UNDER_FUNDAMENTAL_DB
        )
        under = MEL.edges[1:-1] < 0.6 * _HERTZ[:, None]
        shaped = jnp.minimum(shaped, jnp.where(under[:, None, :], ceiling[..., None], jnp.inf)[..., None])
        return (shaped + _learned_from(self.detail_from, progress, self.detail)).reshape(
            -1, MEL.bands, MEL.frames
        )

    def __call__(self, slots: Slots, progress: Progress) -> Float[Array, "batch slots freq time 1"]:
        assert slots.choice is not None
        entries = self.entries(progress).astype(self.dtype)
        return jnp.take(entries, slots.choice, axis=0, mode="clip")[..., None]


def _learned_from(start: float, progress: Progress, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return values if progress is None else jnp.where(progress < start, jax.lax.stop_gradient(values), values)


_TREBLE, _LATE = np.linspace(-1, 1, _BAND_KNOTS)[:, None], np.linspace(-1, 1, MEL.frames)


def _first_shape(key: Key[Array, ""]) -> Float[Array, "2 knots time"]:
    """A quiet, fading comb."""
    level = -54 - 8 * _TREBLE - 10 * _LATE
    return jnp.stack([level, jnp.full_like(level, 30.0)]) / _SHAPE_PACE


def _first_timbres(key: Key[Array, ""], timbres: int) -> Float[Array, "2 timbres knots time"]:
    """Departures from it in brightness and in decay."""
    angles = 2 * np.pi * (jnp.arange(timbres) / timbres + jax.random.uniform(key))[:, None, None]
    level = 5 * (jnp.cos(angles) * _TREBLE + jnp.sin(angles) * _LATE)
    return jnp.stack([level, jnp.zeros_like(level)]) / _SHAPE_PACE


def power_tokens(chord: Chord) -> Float[Array, "batch freq time"]:
    """A token is a band's power over time. Powers, unlike decibels, add when notes sound together."""
    return to_power(chord.db)


class Pursuit(nn.Module):
    """Each slot in turn takes the entry that best fits the chord given the other slots, or stays empty.

    Attributes:
        iterations: Rounds over the slots. Training takes at most two.
        first_price, last_price: The mean squared error, in dB squared, that a slot must remove to be used.
    """

    slots: int
    iterations: int
    first_price: float
    last_price: float

    def __call__(
        self,
        power: Float[Array, "batch freq time"],
        decoder: Codebook,
        keys: Key[Array, " batch"],
        progress: Progress,
    ) -> Slots:
        entries = to_power(jax.lax.stop_gradient(decoder.entries(progress)))
        price, spans, iterations = jnp.full(len(power), self.last_price), _SPANS, self.iterations
        if progress is not None:
            price = self.first_price * (self.last_price / self.first_price) ** progress
            price *= jnp.exp(_PRICE_SPREAD * jax.vmap(jax.random.normal)(keys))
            spans, iterations = _SPANS_IN_TRAINING, min(iterations, 2)
        floor = power.min((1, 2))[:, None]
        index = _pursue(
            _pool(power, spans), floor, _pool(entries, spans), decoder, price, self.slots, iterations
        )

        active = index < len(entries)
        codes = (
            (index, len(entries)),
            (index // decoder.timbres, len(PAPER_PITCHES)),
            (index % decoder.timbres, decoder.timbres),
        )
        vectors = (
            jnp.concatenate([jax.nn.one_hot(code, size) for code, size in codes], -1) * active[..., None]
        )
        return Slots(vectors, index, active)


def _pool(power: Float[Array, "batch freq time"], spans: int) -> Float[Array, "batch cells"]:
    return power.reshape(len(power), MEL.bands * spans, -1).mean(-1)


def _rough_db(power: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Decibels plus a constant, within 0.26 dB: a float's bits are a piecewise linear logarithm of it."""
    return jax.lax.bitcast_convert_type(power, jnp.int32).astype(jnp.float32) * (10 * np.log10(2) / 2**23)


def _pursue(
    chord: Float[Array, "batch cells"],
    floor: Float[Array, "batch 1"],
    entries: Float[Array, "entries cells"],
    codebook: Codebook,
    price: Float[Array, " batch"],
    slots: int,
    iterations: int,
) -> Int[Array, "batch slots"]:
    """Coordinate descent on the squared error in decibels. The index one past the last entry is an empty slot."""
    (empty, cells), timbres, dtype = entries.shape, codebook.timbres, codebook.dtype
    entries = jnp.pad(entries, ((0, 1), (0, 0)))
    pitch, is_note = np.arange(empty + 1) // timbres, np.arange(empty + 1) < empty
    target = _rough_db(chord)[:, None]

    def refit(turn: Int[Array, ""], index: Int[Array, "batch slots"]) -> Int[Array, "batch slots"]:
        current = jnp.arange(slots) == turn % slots
        index = jnp.where(current, empty, index)
        error = _rough_db((entries[index].sum(1) + floor)[:, None] + entries) - target
        # While slots are still being filled, too little can be made up for later and too much cannot.
        weight = jnp.where((error > 0) & (turn < slots), _OVERSHOOT_WEIGHT, 1.0)
        # A dot product, because XLA's CPU backend runs it four times as fast as a mean.
        squares, mean = (weight * error * error).astype(dtype), jnp.full(cells, 1 / cells, dtype)
        cost = jnp.dot(squares, mean, preferred_element_type=jnp.float32) + price[:, None] * is_note
        taken = ((index // timbres)[..., None] == pitch).any(1) & is_note
        return jnp.where(current, jnp.where(taken, jnp.inf, cost).argmin(1)[:, None], index)

    return jax.lax.fori_loop(0, slots * iterations, refit, jnp.full((len(chord), slots), empty, jnp.int32))
