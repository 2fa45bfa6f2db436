"""Mixes a batch's kept slots into new chords, in which the network must find them again. It needs no label.

The error of a reconstruction says nothing against one slot that draws two notes. In a remixed chord, every note
has a target of its own.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Key

from jaxslots.dsp.spectrogram import SILENCE_DB, floor_db
from jaxslots.models.musicslots.selection import COMPARED_FRAMES, add_slots, are_copies
from jaxslots.music.bank import MEL
from jaxslots.nn import match

Spectrograms = Float[Array, "batch slots freq time"]

_NOTES, _FAINTEST_DB, _HIDDEN_DB, _HIDDEN_UNTIL = 4, 15.0, 6.0, 0.7


def remix(
    slots: Spectrograms, kept: Bool[Array, "batch slots"], keys: Key[Array, " chords"]
) -> tuple[Float[Array, "chords freq time"], Spectrograms, Bool[Array, "chords notes"]]:
    """A chord for each key, its notes, and which of them are in it: a copy of an earlier one is left out."""
    slots = jax.lax.stop_gradient(slots)
    peaks = slots.max((2, 3))
    is_loud = kept & (peaks > peaks.max(1, keepdims=True) - _FAINTEST_DB)
    # A chord with fewer slots than most may have two notes in one.
    counts = is_loud.sum(1, keepdims=True)
    odds = jnp.where(is_loud & (counts >= jnp.median(counts)), 0, -1e9).ravel()
    drawn = jax.vmap(lambda key: jax.random.categorical(key, odds, shape=(_NOTES,)))(keys)
    notes = jax.lax.collapse(slots, 0, 2)[drawn]
    present = ~jnp.tril(are_copies(notes[..., ::4]), -1).any(2)
    chord = add_slots(jnp.where(present[..., None, None], notes, SILENCE_DB), 1.0)
    return floor_db(chord, MEL.depth_db), notes, present


def matched_error(
    chord: Float[Array, "batch freq time"],
    notes: Spectrograms,
    present: Bool[Array, "batch notes"],
    slots: Spectrograms,
    progress: Float[Array, ""],
) -> Float[Array, " batch"]:
    """The mean squared error between each note and its own slot. Spare slots are free.

    Where the chord hides both, the note is only the network's own guess. The error there parts a note from its
    octave, but then holds the guess in place. So late in training it does not count.
    """
    sampled = (
        jax.lax.stop_gradient(its[..., COMPARED_FRAMES]) for its in (notes[:, :, None], slots[:, None])
    )
    chosen = match((jnp.subtract(*sampled) ** 2).mean((3, 4)), present)
    found = jnp.einsum("bns,bsft->bnft", jax.nn.one_hot(chosen, slots.shape[1]), slots)
    counts = (jnp.maximum(found, notes) > chord[:, None] - _HIDDEN_DB) | (progress < _HIDDEN_UNTIL)
    return (counts * (found - notes) ** 2).mean((2, 3)).mean(1, where=present)
