"""From a batch of stems to what the networks hear: mixed on the device, in made-up rooms and with noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxslots.audio import rooms
from jaxslots.audio.spectrogram import NEPERS_PER_DB
from jaxslots.audio.surroundings import make_surroundings
from jaxslots.batchwise import batchwise
from jaxslots.models.jointist.base import Crop
from jaxslots.nn.products import exact
from jaxslots.training.task import Arrays

_ROOMS, _NOISES, _TONE_KNOTS = 192, 32, 24
_CLEAN_SHARE, _NOISY_SHARE = 0.45, 0.4
_NOISE_DB = (-65.0, -22.0)  # Against the music.


@functools.cache
def surroundings(samples: int) -> dict[str, np.ndarray]:
    """The constants that `make_crop` draws from."""
    return make_surroundings(samples, [rooms.random_response] * _ROOMS, _NOISES, _TONE_KNOTS)


def make_crop(batch: Arrays, constants: Arrays, keys: Key[Array, " batch"] | None) -> Crop:
    """With `keys`, the stems go through the surroundings in `constants`."""
    stems, counted = batch["stems"], batch["in_mixture"]
    if keys is None:
        mixture = (stems * counted[..., None]).sum(1)
    else:
        staged = jax.vmap(_stage, (None, 0, 0, 0, 0))
        mixture, stems = batchwise(staged, stems, counted, batch["instrument"], keys, shared=(constants,))
    onset, frame, velocity = (
        batch[name].astype(jnp.float32) / 255 for name in ("onset", "frame", "velocity")
    )
    known = (batch[name] for name in ("present", "has_notes", "has_stems"))
    return Crop(mixture, stems[:, :-1], batch["instrument"], onset, frame, velocity, *known)


def _stage(
    constants: Arrays,
    stems: Float[Array, "stems samples"],
    counted: Float[Array, " stems"],
    instrument: Array,
    key: Key[Array, ""],
) -> tuple[Float[Array, " samples"], Float[Array, "stems samples"]]:
    """Each stem gets a tone of its own, and all share a room.

    The convolution is circular: the crop's end rings on into its start, as the music before it would have.
    """
    draw_key, tone_key = jax.random.split(key)
    clean, room, spread, noisy, noise, noise_db = jax.random.uniform(draw_key, (6,))
    # By instrument, so that one drawn twice sounds the same.
    bumps = jax.random.normal(tone_key, (64, _TONE_KNOTS))[jnp.append(instrument, -1)] * 3 * spread
    gains = jnp.exp(exact(bumps * NEPERS_PER_DB / 2, constants["tones"]))
    filters = jnp.where(clean < _CLEAN_SHARE, 1, gains * constants["rooms"][(room * _ROOMS).astype(int)])
    spectra = jnp.fft.rfft(stems) * filters
    mixture = jnp.fft.irfft(sum(spectra[i] * counted[i] for i in range(len(stems))), stems.shape[-1])
    level = jnp.sqrt(jnp.mean(mixture**2)) * 10 ** (
        jnp.interp(noise_db, jnp.arange(2.0), jnp.array(_NOISE_DB)) / 20
    )
    level = jnp.where(level > 0, level * (noisy < _NOISY_SHARE), 1e-3)  # Noise alone must give no notes.
    mixture += level * constants["noises"][(noise * _NOISES).astype(int)]
    return mixture, jnp.fft.irfft(spectra, stems.shape[-1])
