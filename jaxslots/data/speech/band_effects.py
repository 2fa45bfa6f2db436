"""In the step: microphones, lines, rooms and noises, as they change band powers. Unrelated sounds add up in power."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxslots.data.speech.bands import HERTZ, HOP, band_powers
from jaxslots.dsp import acoustics, filters
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.effects import Range, when
from jaxslots.dsp.filterbanks import even_triangles
from jaxslots.dsp.spectrogram import to_power
from jaxslots.io.audio import RATE

Powers = Float[Array, "frames bands"]
Noises = Float[Array, "noises length bands"]  # Those of `tables`.
Response = Float[Array, " bands"]

_NOISES, _NOISE_SAMPLES, _KNOTS, _TONE_DB, _MOST_SHIFT = 32, 10 * RATE, 10, 3.5, 12
# The shares of examples in which something is so.
_NARROW, _TELEPHONE, _IN_ROOM, _CODED, _SWELLING, _KNOCKING = 0.08, 0.22, 0.35, 0.25, 0.3, 0.15


@functools.cache
def tables() -> dict[str, np.ndarray]:
    """Steady noises, of which the first is white and has a mean power of 1 in each band."""
    rng, make = np.random.default_rng(0), acoustics.random_noise
    sounds = (
        make(rng, RATE, _NOISE_SAMPLES) if n % 4 else rng.normal(size=_NOISE_SAMPLES) for n in range(_NOISES)
    )
    white, *others = (band_powers(sound)[2:-2] for sound in sounds)
    return {"noises": np.stack([white / white.mean(0), *others])}


def gain(dice: Dice, low_db: ArrayLike, high_db: ArrayLike, *shape: int) -> Float[Array, "*shape"]:
    return to_power(dice.uniform(low_db, high_db, *shape))


def shifted(powers: Powers, bands: Int[Array, ""]) -> Powers:
    padded = jnp.pad(powers, ((0, 0), (_MOST_SHIFT, _MOST_SHIFT)), "edge")
    return jax.lax.dynamic_slice_in_dim(padded, (_MOST_SHIFT - bands).clip(0), len(HERTZ), 1)


def animated(dice: Dice, powers: Powers) -> Powers:
    """People who talk vary more than those who read. A raised voice is higher and brighter, and keeps its formants."""
    effort, pitch, brightness = dice.normal(0, 1, 3)
    weights = (1 - np.abs(HERTZ[:, None] - HERTZ) / 300).clip(0) * np.gradient(HERTZ)[:, None]
    envelope = powers @ (weights / weights.sum(0)) + 1e-12
    tilt = (2.5 * effort + 1.5 * brightness) * np.interp(
        np.log(HERTZ), np.log([200, 500, 2000]), [-0.5, 0, 1]
    )
    harmonics = shifted(powers / envelope, jnp.rint(1.8 * effort + 1.3 * pitch).astype(int))
    return harmonics * envelope * to_power(tilt)


def microphone(dice: Dice) -> Response:
    gains = filters.equalizer(dice.key(), jnp.asarray(HERTZ), dice.uniform(0, _TONE_DB), _KNOTS) ** 2
    return gains / gains.mean(where=(HERTZ > 150) & (HERTZ < 1000))


def line(dice: Dice) -> Response:
    """What is passed on of the microphone's sound: everything, what 8 kHz can hold, or a telephone's band."""
    chance, gains = dice.uniform(), 1 / (1 + (HERTZ / dice.uniform(3300, 3900)) ** 60)
    gains /= 1 + (chance < _TELEPHONE) * (dice.uniform(120, 330) / HERTZ) ** dice.uniform(4, 12)
    return jnp.where(chance < _NARROW + _TELEPHONE, gains + gain(dice, -70, -45), 1)


def in_room(dice: Dice, powers: Powers, noises: Noises) -> Powers:
    """At times with reverberation, which outweighs the direct sound of a distant voice."""

    def reverberant(powers: Powers) -> Powers:
        kept, wet = to_power(-60 * HOP / RATE / dice.uniform(0.2, 0.9)), gain(dice, -15, 5)
        tail = (1 - kept) * _ringing(powers, kept, delay=1)
        return (powers + wet * tail * _stretch(dice, noises, len(powers))) / (1 + wet)

    return when(dice.chance(_IN_ROOM), reverberant, powers)


def coded(dice: Dice, powers: Powers, noises: Noises) -> Powers:
    """At times with a lossy codec's noise, which follows the sound and fills the gaps between its harmonics."""
    weights = np.exp(-np.abs(np.log2(HERTZ[:, None] / HERTZ)) * 5)

    def lossy(powers: Powers) -> Powers:
        smooth = powers @ (weights / weights.sum(0))
        return powers + gain(dice, -22, -8) * smooth * _stretch(dice, noises, len(powers))

    return when(dice.chance(_CODED), lossy, powers)


def patches(dice: Dice, frames: int, spread_db: ArrayLike) -> Powers:
    """Gains that vary smoothly over time and frequency."""
    knots = dice.normal(0, spread_db, frames // 8, _KNOTS)
    return to_power(even_triangles(frames, len(knots)) @ knots @ even_triangles(len(HERTZ), _KNOTS).T)


def with_noise(dice: Dice, powers: Powers, noises: Noises, odds: ArrayLike, db: Range) -> Powers:
    """At times with a noise of that power. It is steady, or swells and fades, or comes in knocks."""

    def noisy(powers: Powers) -> Powers:
        frames, chance = len(powers), dice.uniform()
        noise = _stretch(dice, noises, frames, dice.uniform(1, len(noises)).astype(int)) * microphone(dice)
        knocks = -jnp.log((dice.uniform(0, 1, frames, 1) / 0.04).clip(None, 1))  # In 4% of the frames.
        noise *= patches(dice, frames, dice.uniform(1, 6) * (chance < _SWELLING))
        noise = when(
            chance > 1 - _KNOCKING, lambda its: its * (0.01 + _ringing(knocks, dice.uniform(0.1, 0.8))), noise
        )
        return powers + noise * (gain(dice, *db) / (noise.sum(1).mean() + 1e-20))

    return when(dice.chance(odds), noisy, powers)


def with_bursts(dice: Dice, powers: Powers, noises: Noises, odds: ArrayLike, db: Range) -> Powers:
    """At times with breath on a microphone, thumps, sniffs and rustling, of which the loudest reach that power."""
    frames, most = len(powers), 1 + len(powers) // 64

    def disturbed(powers: Powers) -> Powers:
        def each(low: ArrayLike, high: ArrayLike) -> Float[Array, "bursts 1"]:
            return dice.uniform(low, high, most, 1)

        is_low, is_there = each(0, 1) < 0.6, dice.uniform(0, most) > np.arange(most)[:, None]
        octaves = jnp.log2(HERTZ / jnp.where(is_low, each(40, 150), each(300, 6000)))
        tones = (1 + (octaves / each(0.5, 2)) ** 2) ** -each(2, 7)
        tones *= is_there * to_power(each(-15, 0) - 10 * ~is_low) / tones.sum(1, keepdims=True)
        times = (np.arange(frames) - each(0, frames)) / jnp.exp(each(-1, 2.7))
        envelopes = jnp.exp(-jnp.where(times < 0, times**2, times * each(0.5, 2)).clip(None, 30))
        bursts = envelopes.T @ (tones * microphone(dice) * gain(dice, *db))
        return powers + bursts * patches(dice, frames, dice.uniform(0, 5)) * _stretch(dice, noises, frames)

    return when(dice.chance(odds), disturbed, powers)


def _ringing(powers: Powers, kept: Float[Array, ""], delay: int = 0) -> Powers:
    """Each frame lingers, and keeps that share from one to the next."""
    lags = jnp.arange(len(powers))[:, None] - jnp.arange(len(powers)) - delay
    return jnp.where(lags < 0, 0, jnp.exp(lags * jnp.log(kept))) @ powers


def _stretch(dice: Dice, noises: Noises, frames: int, number: ArrayLike = 0) -> Powers:
    """From anywhere in a noise. That of the first says how any noise's powers vary about their mean."""
    start = dice.uniform(0, noises.shape[1] - frames).astype(int)
    return jax.lax.dynamic_slice(noises, (number, start, 0), (1, frames, len(HERTZ)))[0]
