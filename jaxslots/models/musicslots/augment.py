"""Turns clean notes into something like a recording, inside the training step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxslots.audio import rooms
from jaxslots.music.bank import MEL
from jaxslots.training.task import Arrays

_ROOMS, _NOISES = 512, 256
_EARLIEST, _LATEST = -900, 3000  # Samples by which a note may be moved.


@functools.cache
def surroundings() -> Arrays:
    rng = np.random.default_rng(0)
    responses = np.stack([rooms.random_response(rng, MEL.rate, MEL.samples) for _ in range(_ROOMS)])
    return {
        "rooms": np.fft.rfft(responses, 2 * MEL.samples).astype(np.complex64),
        "noises": np.stack([rooms.random_noise(rng, MEL.rate, MEL.samples) for _ in range(_NOISES)]),
    }


def record(
    key: Key[Array, ""], notes: Float[Array, "notes samples"], constants: Arrays
) -> tuple[Float[Array, " samples"], Float[Array, " samples"]]:
    """One chord with uneven levels and onsets, in a room, with noise; and its first note in the same room."""
    keys = iter(jax.random.split(key, 10))

    def uniform(low: float, high: float, *shape: int) -> Float[Array, "..."]:
        return jax.random.uniform(next(keys), shape, minval=low, maxval=high)

    gains_db = uniform(-1, 1, len(notes)) * uniform(2, 10)
    # The onset finder errs by some 30 ms, and players by up to 130 ms among themselves.
    delays = uniform(-700, 700) + uniform(0, 2100, len(notes)) * jnp.maximum(uniform(-0.7, 1), 0) ** 2
    padded = jnp.pad(notes, ((0, 0), (_LATEST, -_EARLIEST)))
    starts = _LATEST - delays.astype(jnp.int32)
    notes = jax.vmap(lambda note, start: jax.lax.dynamic_slice(note, (start,), (MEL.samples,)))(
        padded, starts
    )
    notes *= 10 ** (gains_db[:, None] / 20)

    room = jax.random.choice(next(keys), constants["rooms"])
    chord, first = jnp.fft.irfft(jnp.fft.rfft(jnp.stack([notes.sum(0), notes[0]]), 2 * MEL.samples) * room)[
        :, : MEL.samples
    ]
    noise = jax.random.choice(next(keys), constants["noises"])
    chord += noise * chord.std() * 10 ** (-uniform(10, 75) / 20)
    # Some files end early.
    sounding = jnp.arange(MEL.samples) < uniform(0.35, 8) * MEL.samples
    return chord * sounding, first * sounding
