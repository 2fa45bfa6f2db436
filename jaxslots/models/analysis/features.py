"""The fast network's front end: quick frames for rhythm and timbre, and slow ones by pitch class for harmony."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key, UInt8

from jaxslots.data.annotated.annotated_crops import HELD, STRUCK
from jaxslots.dsp.filterbanks import even_triangles, mel_filters, sinusoid_filters
from jaxslots.dsp.spectrogram import NEPERS_PER_DB, power_stft
from jaxslots.io.audio import RATE
from jaxslots.music.names import pitch_hertz
from jaxslots.music.rolls import LOWEST
from jaxslots.nn.harmonic_features import compress
from jaxslots.nn.products import exact

HOP, STRIDE = 320, 4  # 50 quick frames a second, and 12.5 slow ones.

_SHORT, _LONG, _BANDS = 1024, 4096, 96
_C1, _OCTAVES = 24, 7
_TONE_KNOTS, _TONE_DB = 12, 4.0
_TINY = 1e-24  # Keeps the slope of a root finite in silence.


class Features(NamedTuple):
    """The inputs of the fast network's three streams."""

    quick: Float[Array, "batch time features"]
    classes: Float[Array, "batch slow 12 features"]
    slow: Float[Array, "batch slow features"]


@functools.cache
def _pitch_filters() -> Float[np.ndarray, "bins pitches*3"]:
    """Three to a semitone. The bins above the highest are cut off."""
    pitches = np.arange(_C1 * 3 - 1, (_C1 + 12 * _OCTAVES) * 3 - 1) / 3
    filters = sinusoid_filters(RATE, _LONG, pitch_hertz(pitches), 1 / 3)
    return filters[: np.flatnonzero(filters.any(1))[-1] + 1]


def _by_class(planes: Float[Array, "batch slow semitones planes"]) -> Float[Array, "batch slow 12 features"]:
    octaves = planes.reshape(*planes.shape[:2], _OCTAVES, 12, -1)
    return octaves.swapaxes(2, 3).reshape(*planes.shape[:2], 12, -1)


def _rise(levels: Float[Array, "batch time bands"]) -> Float[Array, "batch time bands"]:
    return jnp.pad(jnp.diff(levels, axis=1), ((0, 0), (1, 0), (0, 0)))


def _tone(keys: Key[Array, " batch"] | None, bands: int) -> Array | float:
    """The power gains of a random equaliser."""
    if keys is None:
        return 1.0
    bumps = jax.vmap(lambda key: jax.random.normal(key, (_TONE_KNOTS + 1,)))(keys)
    db = bumps[:, 1:] * jnp.abs(bumps[:, :1]) * _TONE_DB
    return jnp.exp(exact(db, even_triangles(bands, _TONE_KNOTS).T) * NEPERS_PER_DB)[:, None]


def of_sound(sound: Float[Array, "batch samples"], keys: Key[Array, " batch"] | None) -> Features:
    """They do not depend on the sound's level. With `keys`, its tone is varied."""
    frames = sound.shape[1] // HOP
    sound *= jax.lax.rsqrt(jnp.mean(sound**2, 1, keepdims=True) + 1e-14)
    bands = mel_filters(RATE, _SHORT, _BANDS) * np.float32(8 / _SHORT**2)
    mel = compress(exact(power_stft(sound, _SHORT, HOP, frames), bands) * _tone(keys, _BANDS) / 10)

    filters, centred = _pitch_filters(), sound[:, (STRIDE - 1) * HOP // 2 :]
    power = exact(power_stft(centred, _LONG, STRIDE * HOP, frames // STRIDE)[..., : len(filters)], filters)
    levels = compress(power * _tone(keys, filters.shape[1]) / 10)
    around = np.exp(-0.5 * ((np.arange(levels.shape[-1]) - np.arange(levels.shape[-1])[:, None]) / 12) ** 2)
    peaks = 3 * (levels - exact(levels, (around / around.sum(0)).astype(np.float32)))
    thirds = peaks.reshape(*peaks.shape[:2], -1, 3)
    whole = levels.reshape(thirds.shape).max(-1)
    planes = jnp.stack([3 * (jnp.expm1(4 * whole) * 1e-6 + _TINY) ** 0.25, 4 * _rise(whole)], -1)
    return Features(
        jnp.concatenate([mel - 1.5, 5 * jnp.maximum(_rise(mel), 0)], -1),
        _by_class(jnp.concatenate([thirds, planes], -1)),
        jnp.concatenate([thirds.max(-1), thirds.min(-1)], -1),
    )


def of_rolls(
    rolls: UInt8[Array, "batch time keys 2"], playing: UInt8[Array, "batch time classes"]
) -> Features:
    """The same streams from piano rolls, and from which instrument classes play in each frame."""

    def slowly(planes: Array) -> Array:
        return planes.reshape(len(planes), -1, STRIDE, *planes.shape[2:]).mean(2)

    struck, held = ((rolls >= level).astype(jnp.float32) for level in (STRUCK, HELD))
    pitched = jnp.stack([3 * held[..., 0], 3 * STRIDE * struck[..., 0]], -1)
    return Features(
        jnp.concatenate([2 * held[..., 0], 6 * struck[..., 0], 6 * struck[..., 1]], -1),
        _by_class(slowly(pitched[:, :, _C1 - LOWEST :][:, :, : 12 * _OCTAVES])),
        3 * slowly(playing.astype(jnp.float32)),
    )
