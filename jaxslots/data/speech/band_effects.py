"""Microphones, lines, rooms and noises, as they change band powers. Unrelated sounds add up in power."""

import functools

import numpy as np
import scipy.signal
from jaxtyping import Float

from jaxslots.data.speech.bands import HERTZ, HOP, Bands, band_powers
from jaxslots.dsp import augmentation
from jaxslots.dsp.filterbanks import even_triangles
from jaxslots.dsp.spectrogram import NEPERS_PER_DB
from jaxslots.io.audio import RATE

Response = Float[np.ndarray, " bands"]

_NOISES, _NOISE_SAMPLES, _KNOTS, _TONE_DB = 32, 10 * RATE, 10, 3.5
# The shares of examples in which something is so.
_NARROW, _TELEPHONE, _IN_ROOM, _CODED, _SWELLING, _KNOCKING = 0.08, 0.22, 0.35, 0.25, 0.3, 0.15

_between_knots = functools.cache(even_triangles)


def gain(rng: np.random.Generator, low_db: float, high_db: float) -> float:
    return 10 ** (rng.uniform(low_db, high_db) / 10)


def shifted(powers: Bands, bands: int) -> Bands:
    return powers.take(np.arange(len(HERTZ)) - bands, 1, mode="clip")


def animated(rng: np.random.Generator, powers: Bands) -> Bands:
    """People who talk vary more than those who read. A raised voice is higher and brighter, and keeps its formants."""
    effort, pitch, brightness = rng.normal(size=3)
    envelope = powers @ _enveloping() + 1e-12
    tilt = np.interp(np.log(HERTZ), np.log([200, 500, 2000]), [-0.5, 0, 1]) * (
        2.5 * effort + 1.5 * brightness
    )
    harmonics = shifted(powers / envelope, round(1.8 * effort + 1.3 * pitch))
    return harmonics * envelope * np.exp(tilt * NEPERS_PER_DB, dtype=np.float32)


def microphone(rng: np.random.Generator) -> Response:
    gains = augmentation.random_eq_gains(rng, HERTZ, rng.uniform(0, _TONE_DB), _KNOTS) ** 2
    return (gains / gains[(HERTZ > 150) & (HERTZ < 1000)].mean()).astype(np.float32)


def line(rng: np.random.Generator) -> Response:
    """What is passed on of the microphone's sound: everything, what 8 kHz can hold, or a telephone's band."""
    chance = rng.random()
    if chance >= _NARROW + _TELEPHONE:
        return np.ones(len(HERTZ), np.float32)
    gains = 1 / (1 + (HERTZ / rng.uniform(3300, 3900)) ** 60)
    if chance < _TELEPHONE:
        gains /= 1 + (rng.uniform(120, 330) / HERTZ) ** rng.uniform(4, 12)
    return (gains + gain(rng, -70, -45)).astype(np.float32)


def in_room(rng: np.random.Generator, powers: Bands) -> Bands:
    """At times with reverberation, which outweighs the direct sound of a distant voice."""
    if rng.random() >= _IN_ROOM:
        return powers
    kept = 10 ** (-6 * HOP / RATE / rng.uniform(0.2, 0.9))  # From one frame to the next.
    tail = scipy.signal.lfilter(*np.array([[0, 1 - kept], [1, -kept]], np.float32), powers, 0)
    wet = gain(rng, -15, 5)
    return (powers + wet * tail * _speckle(rng, len(powers))) / (1 + wet)


def coded(rng: np.random.Generator, powers: Bands) -> Bands:
    """At times with a lossy codec's noise, which follows the sound and fills the gaps between its harmonics."""
    if rng.random() >= _CODED:
        return powers
    return powers + gain(rng, -22, -8) * (powers @ _smoothing()) * _speckle(rng, len(powers))


def patches(rng: np.random.Generator, frames: int, spread_db: float) -> Bands:
    """Gains that vary smoothly over time and frequency."""
    knots = rng.standard_normal((frames // 8, _KNOTS), np.float32) * (spread_db * NEPERS_PER_DB)
    return np.exp(_between_knots(frames, len(knots)) @ knots @ _between_knots(len(HERTZ), _KNOTS).T)


def noise(rng: np.random.Generator, frames: int) -> Bands:
    """At unit power. It is steady, or swells and fades, or comes in knocks."""
    steady, chance = _steady_noise(int(rng.integers(_NOISES))), rng.random()
    powers = steady[rng.integers(len(steady) - frames) :][:frames] * microphone(rng)
    if chance < _SWELLING:
        powers *= patches(rng, frames, rng.uniform(1, 6))
    elif chance < _SWELLING + _KNOCKING:
        knocks = (rng.random(frames) < 0.04) * rng.exponential(size=frames)
        powers *= 0.01 + scipy.signal.lfilter([1], [1, -rng.uniform(0.1, 0.8)], knocks)[:, None]
    return powers / (powers.sum(1).mean() + 1e-20)


def bursts(rng: np.random.Generator, frames: int) -> Bands:
    """Breath on a microphone, thumps, sniffs and rustling. The loudest reach about unit power."""
    count, octaves = rng.integers(1, 2 + frames // 64), np.log2(HERTZ)
    is_low = rng.random((count, 1)) < 0.6
    centres = np.log2(np.where(is_low, rng.uniform(40, 150, (count, 1)), rng.uniform(300, 6000, (count, 1))))
    tones = (1 + ((octaves - centres) / rng.uniform(0.5, 2, (count, 1))) ** 2) ** -rng.uniform(
        2, 7, (count, 1)
    )
    tones *= np.where(is_low, 1, 0.1) * 10 ** rng.uniform(-1.5, 0, (count, 1)) / tones.sum(1, keepdims=True)
    times = (np.arange(frames)[:, None] - rng.uniform(0, frames, count)) / np.exp(rng.uniform(-1, 2.7, count))
    envelopes = np.exp(-np.minimum(np.where(times < 0, times**2, times * rng.uniform(0.5, 2, count)), 30))
    powers = (envelopes @ tones).astype(np.float32) * microphone(rng)
    return powers * patches(rng, frames, rng.uniform(0, 5)) * _speckle(rng, frames)


def _speckle(rng: np.random.Generator, frames: int) -> Bands:
    """How the powers of a noise vary about their mean."""
    white = _white_speckle()
    return white[rng.integers(len(white) - frames) :][:frames]


@functools.cache
def _white_speckle() -> Bands:
    return _steady_noise(0) / _steady_noise(0).mean(0)


@functools.cache
def _smoothing() -> Float[np.ndarray, "bands bands"]:
    weights = np.exp(-np.abs(np.log2(HERTZ[:, None] / HERTZ)) * 5)
    return (weights / weights.sum(0)).astype(np.float32)


@functools.cache
def _enveloping() -> Float[np.ndarray, "bands bands"]:
    weights = (1 - np.abs(HERTZ[:, None] - HERTZ) / 300).clip(0) * np.gradient(HERTZ)[:, None]
    return (weights / weights.sum(0)).astype(np.float32)


@functools.cache
def _steady_noise(number: int) -> Bands:
    rng = np.random.default_rng(number)
    white = number % 4 == 0
    sound = rng.normal(size=_NOISE_SAMPLES) if white else augmentation.random_noise(rng, RATE, _NOISE_SAMPLES)
    return band_powers(sound)[2:-2]
