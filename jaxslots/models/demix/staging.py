"""From a dry crop to what a microphone would hear: on the device, in made-up rooms and with noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxslots.audio import rooms
from jaxslots.audio.spectrogram import NEPERS_PER_DB
from jaxslots.audio.surroundings import make_surroundings
from jaxslots.nn.products import exact
from jaxslots.training.task import Arrays

_ROOMS, _NOISES, _TONE_KNOTS = 256, 32, 40
_DISTANT_SHARE, _DRY_SHARE, _NOISY_SHARE, _SQUASHED_SHARE = 0.4, 0.15, 0.6, 0.06
_NOISE_DB = (-65.0, -20.0)  # Against the whole piece.


@functools.cache
def surroundings(samples: int) -> dict[str, np.ndarray]:
    """The constants that `stage` draws from."""
    kinds = [
        rooms.distant_response if i < _DISTANT_SHARE * _ROOMS else rooms.random_response
        for i in range(_ROOMS)
    ]
    return make_surroundings(samples, kinds, _NOISES, _TONE_KNOTS)


def stage(
    constants: Arrays, sound: Float[Array, " samples"], key: Key[Array, ""]
) -> Float[Array, " samples"]:
    """At the same level. The convolution is circular, so the crop's lead must be thrown away."""
    draw_key, tone_key = jax.random.split(key)
    dry, room, spread, noisy, noise, noise_db, squashed = jax.random.uniform(draw_key, (7,))
    bumps = jax.random.normal(tone_key, (_TONE_KNOTS,)) * 4 * spread
    gains = jnp.exp(exact(bumps * NEPERS_PER_DB / 2, constants["tones"]))
    filters = gains * jnp.where(dry < _DRY_SHARE, 1, constants["rooms"][(room * _ROOMS).astype(int)])
    heard = jnp.fft.irfft(jnp.fft.rfft(sound) * filters, len(sound))
    level = jnp.sqrt(jnp.mean(heard**2)) + 1e-9
    heard = jnp.where(squashed < _SQUASHED_SHARE, 4 * jnp.tanh(heard / level / 4), heard / level)
    heard *= jnp.sqrt(jnp.mean(sound**2))
    loudness = 10 ** (jnp.interp(noise_db, jnp.arange(2.0), jnp.array(_NOISE_DB)) / 20) * (
        noisy < _NOISY_SHARE
    )
    return heard + loudness * constants["noises"][(noise * _NOISES).astype(int)]
