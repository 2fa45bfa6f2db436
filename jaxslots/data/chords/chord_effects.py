"""In the step: a bank's notes, as a chord that someone has played and recorded."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxslots.dsp import acoustics, effects, filters
from jaxslots.dsp.dice import Dice
from jaxslots.io.audio import RATE

_EARLIEST, _LATEST = -900, 3000  # Samples by which a note may be moved.


@functools.cache
def tables(samples: int) -> dict[str, np.ndarray]:
    """The rooms and noises that `recorded` takes among its constants."""
    return acoustics.make_tables(RATE, samples, [acoustics.random_response] * 512, 256, fft_size=2 * samples)


def recorded(
    constants: Mapping[str, Array], key: Key[Array, ""], notes: Float[Array, "notes samples"]
) -> tuple[Float[Array, " samples"], Float[Array, " samples"]]:
    """The chord with uneven levels and onsets, in a room, with noise; and its first note in the same room."""
    dice, (count, samples) = Dice(key), notes.shape
    # The onset finder errs by some 30 ms, and players by up to 130 ms among themselves.
    delays = dice.uniform(-700, 700) + dice.uniform(0, 2100, count) * dice.uniform(-0.7, 1).clip(0) ** 2
    shift = jax.vmap(lambda note, start: jax.lax.dynamic_slice(note, (start,), (samples,)))
    notes = shift(jnp.pad(notes, ((0, 0), (_LATEST, -_EARLIEST))), _LATEST - delays.astype(jnp.int32))
    notes *= effects.amplitude(dice.uniform(-1, 1, count, 1) * dice.uniform(2, 10))
    dry = jnp.pad(jnp.stack([notes.sum(0), notes[0]]), ((0, 0), (0, samples)))
    chord, first = filters.apply(dry, filters.room(dice.key(), constants["rooms"]))[:, :samples]
    chord = effects.add_noise(dice.key(), chord, constants["noises"], (-75, -10))
    sounding = jnp.arange(samples) < dice.uniform(0.35, 8) * samples  # Some files end early.
    return chord * sounding, first * sounding
