"""MusicSlots: an encoder, a binding that fills slots, and a decoder whose slots add up to the chord."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key

from jaxslots.dsp.spectrogram import NEPERS_PER_DB, SILENCE_DB, floor_db
from jaxslots.music.bank import MEL

Progress = Float[Array, ""] | None  # The share of the training that is done; None outside training.


class Chord(NamedTuple):
    """A batch of chords as mel spectrograms in decibels."""

    db: Float[Array, "batch freq time"]
    waveform: Float[Array, "batch samples"] | None = None  # Only the harmonic encoder reads it.


class Slots(NamedTuple):
    """What a binding gives. Fields after the first are filled by the bindings that know them."""

    vectors: Float[Array, "batch slots dim"]
    choice: Int[Array, "batch slots"] | None = None  # The candidate that each slot is bound to.
    active: Bool[Array, "batch slots"] | None = None
    presence_logits: Float[Array, "batch pitches"] | None = None
    instrument_logits: Float[Array, "batch pitches instruments"] | None = None
    attention: Float[Array, "batch slots tokens"] | None = None


def chord_floor(db: Float[Array, "*batch freq time"]) -> Float[Array, "*batch 1 1"]:
    """The level at which each chord's spectrogram was floored."""
    return db.max((-2, -1), keepdims=True) - MEL.depth_db


def censored_error(
    mixture: Float[Array, "*batch freq time"], chord: Float[Array, "*#batch freq time"]
) -> Float[Array, "*batch freq time"]:
    """In decibels. A bin at the chord's floor only says that the truth is no louder."""
    floor, error = chord_floor(chord), mixture - chord
    return jnp.where(chord < floor + 0.1, jnp.maximum(error, 0), error)


class Decomposition(NamedTuple):
    """A batch of chords as slots, and the spectrogram that each slot decodes to."""

    slots: Slots
    spectrograms: Float[Array, "batch slots freq time"]  # In dB, with masks applied and no floor.

    @property
    def mixture(self) -> Float[Array, "batch freq time"]:
        """The slots added in power."""
        return jax.nn.logsumexp(self.spectrograms * NEPERS_PER_DB, axis=1) / NEPERS_PER_DB

    @property
    def floored(self) -> Float[Array, "batch slots freq time"]:
        """As the official code scores them: one floor for all slots, 80 dB under the loudest."""
        return floor_db(jnp.maximum(self.spectrograms, SILENCE_DB), MEL.depth_db, axes=3)


class MusicSlots(nn.Module):
    """`(chord, keys, progress)` gives a `Decomposition`. `keys` has one key per chord, for the slots' noise.

    Attributes:
        encoder: Chord -> tokens [batch, tokens, dim].
        binding: (tokens, decoder, keys, progress) -> Slots. It may consult the decoder.
        decoder: (Slots, progress) -> [batch, slots, freq, time, channels]: decibels, then mask logits.
        mask: "none", "sigmoid" or "softmax".
        level_invariant: Give the parts every chord with its peak at 0 dB, and put the level back afterwards.
    """

    encoder: Callable[[Chord], Float[Array, "batch tokens dim"]]
    binding: nn.Module
    decoder: nn.Module
    mask: str = "none"
    level_invariant: bool = False

    def __call__(self, chord: Chord, keys: Key[Array, " batch"], progress: Progress = None) -> Decomposition:
        level = chord.db.max((1, 2), keepdims=True) if self.level_invariant else jnp.zeros((1, 1, 1))
        tokens = self.encoder(chord._replace(db=chord.db - level))
        slots = self.binding(tokens, self.decoder, keys, progress)
        decoded = self.decoder(slots, progress).astype(jnp.float32)
        db = decoded[..., 0] + level[:, None]
        if self.mask == "sigmoid":
            db += nn.log_sigmoid(decoded[..., 1]) / NEPERS_PER_DB
        elif self.mask == "softmax":
            db += nn.log_softmax(decoded[..., 1], axis=1) / NEPERS_PER_DB
        if slots.active is not None:
            db = jnp.where(slots.active[..., None, None], db, 2 * SILENCE_DB)
        return Decomposition(slots, db)
