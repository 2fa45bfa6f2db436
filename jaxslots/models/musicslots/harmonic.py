"""The parts of the shipped `chords` model. They treat every pitch alike, so that what they learn about one
note of one instrument serves for the whole keyboard."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Key

from jaxslots.dsp.filterbanks import even_triangles, pitch_filters, triangles
from jaxslots.dsp.spectrogram import power_stft, to_db, to_power
from jaxslots.models.musicslots.base import Chord, Progress, Slots
from jaxslots.music.bank import MEL
from jaxslots.music.names import NAMED_INSTRUMENTS, PIANO_PITCHES, pitch_hertz
from jaxslots.nn.products import exact

_PITCHES = len(PIANO_PITCHES)
_HERTZ = pitch_hertz(np.array(PIANO_PITCHES))

# A fine spectrum, on a grid of five bins to the semitone, tells low notes and near partials apart.
_FINE_FFT, _FINE_HOP, _BINS_PER_SEMITONE = 4096, 2048, 5
_FINE_SPANS = np.array(
    [[1, 0, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1]]
)
_FRAME_EDGES = (0, 3, 4, 5, 7, 10, 14, 20, 26, 32)  # The mel frames are pooled finely at the attack.
_DEPTH_DB = 70.0
# Semitones from a pitch to the places that speak for or against it: its partials, the gaps between them,
# and the notes whose partial it could be.
_EVIDENCE = (-19, -12, -7, -1, 0, 1, 7, 12, 16, 19, 22, 24, 28, 31, 34, 36, 38, 40, 42, 43)
_RIVALS = (-28, -24, -19, -12, -7, -5, -1, 1, 5, 7, 12, 19, 24)
_SEMITONES = np.arange(PIANO_PITCHES[0], 120)  # Up to the Nyquist rate.

_PARTIALS, _NOISE_BANDS, _ENVELOPE_FRAMES = 24, 8, (0, 2, 3, 5, 10, 19, 31)


@functools.cache
def _fine_filters() -> Float[np.ndarray, "bins fine"]:
    steps = (np.arange(_BINS_PER_SEMITONE) - _BINS_PER_SEMITONE // 2) / _BINS_PER_SEMITONE
    centres = pitch_hertz((_SEMITONES[:, None] + steps).ravel())
    return pitch_filters(MEL.rate, _FINE_FFT, centres, 1 / _BINS_PER_SEMITONE).astype(np.float32)


def _scaled(db: Float[Array, "batch rows columns"]) -> Float[Array, "batch rows columns"]:
    """0 for silence, up to 2 at the example's peak."""
    return 2 * jnp.maximum(1 + (db - db.max((1, 2), keepdims=True)) / _DEPTH_DB, 0)


def _at_intervals(
    rows: Float[Array, "batch semitones dim"], intervals: tuple[int, ...]
) -> Float[Array, "batch pitches intervals*dim"]:
    below = -min(intervals)
    padded = jnp.pad(rows, ((0, 0), (below, max(intervals)), (0, 0)))
    return jnp.concatenate([padded[:, below + step : below + step + _PITCHES] for step in intervals], -1)


class HarmonicEncoder(nn.Module):
    """One token for each key of the piano, from the spectrum at its partials and from its rivals' tokens.

    A missing or silent waveform leaves it the mel spectrogram alone. It is trained for that too.
    """

    features: int
    blocks: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, chord: Chord) -> Float[Array, "batch pitches dim"]:
        dense = functools.partial(nn.Dense, dtype=self.dtype)
        spectrum = jnp.concatenate([self._fine(chord), self._coarse(chord.db)], -1)
        spectrum = nn.gelu(dense(self.features // 2, name="spectrum_in")(spectrum))
        spectrum = dense(self.features // 4, name="spectrum_out")(spectrum)
        tokens = dense(self.features, name="evidence")(_at_intervals(spectrum, _EVIDENCE))
        register = self.param("register", nn.initializers.normal(0.1), (8, self.features))
        tokens += exact(even_triangles(_PITCHES, len(register)), register).astype(self.dtype)
        for i in range(self.blocks):
            normed = nn.LayerNorm(dtype=self.dtype, name=f"norm_{i}")(tokens)
            message = nn.gelu(dense(self.features // 8, name=f"message_{i}")(normed))
            loudest = jnp.broadcast_to(message.max(1, keepdims=True), message.shape)
            inputs = jnp.concatenate([normed, _at_intervals(message, _RIVALS), loudest], -1)
            tokens += dense(self.features, name=f"out_{i}")(
                nn.gelu(dense(self.features, name=f"in_{i}")(inputs))
            )
        return nn.LayerNorm(dtype=self.dtype, name="norm")(tokens)

    def _fine(self, chord: Chord) -> Float[Array, "batch semitones dim"]:
        shape = (len(chord.db), len(_SEMITONES), _BINS_PER_SEMITONE * len(_FINE_SPANS))
        if chord.waveform is None:
            return jnp.zeros(shape)
        peak = jax.lax.stop_gradient(jnp.abs(chord.waveform).max(1, keepdims=True))  # `_scaled` undoes it.
        power = power_stft(chord.waveform / jnp.maximum(peak, 1e-20), _FINE_FFT, _FINE_HOP)[:, 1:8]
        power = exact(exact(_FINE_SPANS / _FINE_SPANS.sum(1, keepdims=True), power), _fine_filters())
        return (_scaled(to_db(power)) * (peak > 0)[..., None]).swapaxes(1, 2).reshape(shape)

    def _coarse(self, db: Float[Array, "batch freq time"]) -> Float[Array, "batch semitones dim"]:
        spans = np.diff(np.arange(MEL.frames)[:, None] < np.array(_FRAME_EDGES)).astype(np.float32)
        pooled = _scaled(to_db(exact(to_power(db), spans / spans.sum(0))))
        halves = pitch_hertz((_SEMITONES[:, None] + [-0.25, 0.25]).ravel())
        return exact(triangles(halves, MEL.edges[1:-1]), pooled).reshape(len(db), len(_SEMITONES), -1)


class PitchBinding(nn.Module):
    """The likeliest pitches get the slots. Outside training, a slot less likely than not is silent."""

    slots: int

    @nn.compact
    def __call__(
        self,
        tokens: Float[Array, "batch pitches dim"],
        decoder: nn.Module,
        keys: Key[Array, " batch"],
        progress: Progress,
    ) -> Slots:
        presence = nn.Dense(1, bias_init=nn.initializers.constant(-3.0), name="presence")(tokens)[..., 0]
        instrument = nn.Dense(len(NAMED_INSTRUMENTS), name="instrument")(tokens)
        logits, index = jax.lax.top_k(presence, self.slots)
        vectors = jax.nn.one_hot(index, _PITCHES, dtype=tokens.dtype) @ tokens
        return Slots(vectors, index, logits > 0 if progress is None else None, presence, instrument)


@functools.cache
def _components() -> Float[np.ndarray, "pitches components freq"]:
    """Each pitch's partials, widened for vibrato and tuning, and then broad bands of noise."""
    partials = _HERTZ[:, None] * np.arange(1, _PARTIALS + 1)
    lines = sum(
        share * MEL.of_sinusoids(partials * 2 ** (cents / 1200))
        for cents, share in ((-20, 0.2), (0, 0.6), (20, 0.2))
    )
    noise = np.broadcast_to(
        even_triangles(MEL.bands, _NOISE_BANDS).T ** 4 / 100, (_PITCHES, _NOISE_BANDS, MEL.bands)
    )
    return np.concatenate([lines, noise], 1)


class PartialDecoder(nn.Module):
    """An additive synthesiser of spectrograms: a slot sets an envelope for each partial of its pitch."""

    dtype: DTypeLike

    @nn.compact
    def __call__(self, slots: Slots, progress: Progress) -> Float[Array, "batch slots freq time 1"]:
        components = jnp.asarray(_components())[slots.choice]
        hidden = nn.gelu(
            nn.Dense(2 * slots.vectors.shape[-1], dtype=self.dtype, name="hidden")(slots.vectors)
        )
        knots = nn.Dense(components.shape[2] * len(_ENVELOPE_FRAMES), dtype=self.dtype, name="envelopes")(
            hidden
        )
        knots = knots.reshape(*components.shape[:3], -1).astype(jnp.float32)
        db = exact(15 * knots - 30, triangles(np.arange(MEL.frames), np.array(_ENVELOPE_FRAMES)).T)
        return to_db(exact(components.swapaxes(2, 3), to_power(jnp.minimum(db, 30))))[..., None]
