"""A synthetic wind or string soloist who plays a singer's melody.

A SoundFont plays separate notes, so a network that knows only those takes every legato line for a voice. This soloist
has a singer's phrasing, and differs from a voice as a saxophone does: its resonances stay where they are.
"""

import numpy as np
import scipy.ndimage

from jaxslots.data.singing.pitch_curves import Curve
from jaxslots.data.songs.song import PITCH_HOP
from jaxslots.dsp import effects
from jaxslots.dsp.effects import Wave
from jaxslots.io.audio import RATE
from jaxslots.music.names import pitch_hertz

_HIGHEST_HERTZ = 7800


def play(rng: np.random.Generator, voice: Wave, pitch: Curve) -> Wave:
    """An instrument that follows the pitch and the loudness of `voice`, at an arbitrary level."""
    frames = np.arange(len(pitch))
    if (voiced := pitch > 0).sum() < 2:
        return np.zeros_like(voice)

    def per_sample(curve: np.ndarray) -> Wave:
        return np.interp(np.arange(len(voice)) / PITCH_HOP, frames, curve).astype(np.float32)

    loudness = voice.reshape(len(pitch), -1).std(1) ** rng.uniform(0.2, 1) * voiced
    loudness = scipy.ndimage.grey_closing(loudness, int(rng.integers(1, 16)))  # It joins syllables.
    loudness = per_sample(loudness / (loudness.max() + 1e-12))
    hertz = per_sample(pitch_hertz(_melody(rng, np.interp(frames, frames[voiced], pitch[voiced]))))
    phase = (np.cumsum(hertz, dtype=np.float64) / RATE % 1 * (2 * np.pi)).astype(np.float32)
    # A louder note is brighter.
    ratio = np.exp(-hertz / (500 * 8 ** rng.random() * (0.3 + loudness)))
    count = int(_HIGHEST_HERTZ / np.percentile(hertz, 90))
    tone = _harmonics(phase, ratio, count)
    if rng.random() < 0.25:  # A clarinet's even harmonics are weak.
        tone -= np.float32(rng.uniform(0.5, 0.95)) * _harmonics(phase + np.float32(np.pi), ratio, count)
    breath = rng.standard_normal(len(voice), np.float32) * np.float32(10 ** rng.uniform(-2.6, -1.1))
    sound, knots = (tone / tone.std() + breath) * loudness, int(rng.integers(12, 70))
    return effects.equalised(rng, sound, RATE, rng.uniform(2, 6), knots, low=rng.uniform(20, 900))


def _melody(rng: np.random.Generator, sung: Curve) -> Curve:
    """A player holds each key more steadily than a singer, and may add a regular vibrato."""
    keys = scipy.ndimage.median_filter(np.rint(sung), int(rng.integers(3, 14)))
    melody = keys + rng.uniform(0.05, 0.9) ** 2 * (sung - keys) + rng.choice([-5, 0, 0, 0, 3, 5, 7, 12])
    seconds = np.arange(len(sung)) * PITCH_HOP / RATE
    melody += rng.uniform(-0.2, 0.35) * np.sin(2 * np.pi * rng.uniform(4.5, 7) * seconds) * rng.integers(2)
    return melody.clip(36, 96) + rng.uniform(-0.5, 0.5)


def _harmonics(phase: Wave, ratio: Wave, count: int) -> Wave:
    """The sum of `count` harmonics, each `ratio` times the one before, in closed form (Moorer, 1976)."""
    tail = ratio**count * (np.sin((count + 1) * phase) - ratio * np.sin(count * phase))
    return (np.sin(phase) - tail) / (1 + ratio**2 - 2 * ratio * np.cos(phase)) * np.sqrt(1 - ratio**2)
