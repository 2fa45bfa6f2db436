"""Random chains of effects that turn a dry amateur's voice and a karaoke backing into something like a record."""

import functools

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float

from jaxslots.data.singing.pitch_curves import Curve
from jaxslots.data.songs.song import PITCH_HOP
from jaxslots.dsp import augmentation, effects
from jaxslots.dsp.effects import Wave, amplitude
from jaxslots.io.audio import RATE
from jaxslots.music.names import pitch_hertz

_REVERBS, _EQUALISERS = 96, 256
_HARMONY_SEMITONES = (3, 4, 5, 7, -3, -4, -5, -8, -12, 12)


def recoloured(rng: np.random.Generator, voice: Wave, semitones: float) -> Wave:
    """As another singer at another microphone. `semitones` is by how much a change of speed has moved its formants."""
    if rng.random() < 0.25 + abs(semitones) / 8:
        back = -semitones * rng.uniform(0.4, 1) + rng.normal(0, 1)
        voice = effects.formants_shifted(voice, RATE, 2 ** (back / 12))
    return effects.filtered(voice, _equaliser(rng, len(voice)))


def produced(rng: np.random.Generator, voice: Wave, pitch: Curve) -> Wave:
    """With some of: rasp, compression, saturation, a double, a harmony, brightness, echo and reverberation."""
    level, hertz = voice.std(), _hertz(len(voice))
    if rng.random() < 0.2:
        voice = _raspy(rng, voice, pitch)
    if rng.random() < 0.75:
        voice = voice * effects.compression(rng, voice, RATE, (1.5, 6))
    if rng.random() < 0.15:
        voice = effects.saturated(voice, rng.uniform(0.4, 2), rng.uniform(0, 0.5))
    lead = voice
    if rng.random() < 0.3:
        for _ in range(rng.integers(1, 3)):
            voice = voice + np.float32(rng.uniform(0.3, 0.9)) * effects.second_take(rng, lead, RATE)
    if rng.random() < 0.15:
        interval = rng.choice(_HARMONY_SEMITONES)
        harmony = effects.pitch_shifted(lead, RATE, interval, rng.uniform(0.08, 0.16))
        harmony = effects.formants_shifted(harmony, RATE, 2 ** (-0.8 * interval / 12))
        voice = voice + np.float32(rng.uniform(0.25, 0.7)) * harmony
    squared = hertz**2
    response = squared / (squared + rng.uniform(40, 260) ** 2)
    response *= 1 + rng.uniform(0, 1.5) ** 2 * squared / (squared + rng.uniform(1000, 4000) ** 2)
    space = np.ones(1, np.complex64)
    if rng.random() < 0.8:
        space = space + _reverb(int(rng.integers(_REVERBS)), len(voice)) * amplitude(rng.uniform(-20, -4))
    if rng.random() < 0.25:
        space = space + effects.echo_gains(rng, RATE, len(voice))
    return effects.with_rms(effects.filtered(voice, response * space), level)


def backing(rng: np.random.Generator, sound: Wave) -> Wave:
    """With an equaliser, and at times saturation or reverberation."""
    if rng.random() < 0.08:
        sound = effects.saturated(sound, rng.uniform(0.5, 3))
    response: np.ndarray = _equaliser(rng, len(sound))
    if rng.random() < 0.3:
        reverb = _reverb(int(rng.integers(_REVERBS)), len(sound))
        response = response * (1 + reverb * amplitude(rng.uniform(-18, -3)))
    return effects.filtered(sound, response)


def mastered(rng: np.random.Generator, voice: Wave, backing: Wave) -> tuple[Wave, Wave]:
    """Both through one compressor or one low-pass filter at times, with noise in the backing."""
    if rng.random() < 0.2:
        gain = effects.compression(rng, voice + backing, RATE, (1.2, 3))
        voice, backing = voice * gain, backing * gain
    if rng.random() < 0.08:
        backing = backing + effects.noise_under(rng, voice + backing, RATE, -45, -15)
    if rng.random() < 0.05:  # A low sample rate, or a poor codec.
        passed = _hertz(len(voice)) < rng.uniform(3600, 7000)
        voice, backing = effects.filtered(voice, passed), effects.filtered(backing, passed)
    return voice, backing


def _raspy(rng: np.random.Generator, voice: Wave, pitch: Curve) -> Wave:
    """A strained voice has subharmonics, and noise that follows its harmonics. Both are modulations."""
    phase = np.cumsum(np.repeat(pitch_hertz(pitch), PITCH_HOP)) * (2 * np.pi / RATE)
    knots = np.arange(0, len(voice) + RATE, RATE / rng.uniform(100, 500))
    noise = np.interp(np.arange(len(voice)), knots, rng.normal(0, rng.uniform(0.05, 0.4), len(knots)))
    return voice * (1 + noise + rng.uniform(0, 0.6) ** 2 * np.sin(phase / 2)).astype(np.float32)


@functools.cache
def _hertz(samples: int) -> Float[np.ndarray, " bins"]:
    return np.fft.rfftfreq(samples, 1 / RATE).astype(np.float32)


def _equaliser(rng: np.random.Generator, samples: int) -> Float[np.ndarray, " bins"]:
    first, second = (_equaliser_gains(int(number), samples) for number in rng.integers(_EQUALISERS, size=2))
    return first * second


@functools.cache
def _equaliser_gains(number: int, samples: int) -> Float[np.ndarray, " bins"]:
    rng = np.random.default_rng(number)
    gains = augmentation.random_eq_gains(rng, _hertz(samples), rng.uniform(0, 2.8), int(rng.integers(6, 20)))
    return gains.astype(np.float32)


@functools.cache
def _reverb(number: int, samples: int) -> Complex[np.ndarray, " bins"]:
    rng = np.random.default_rng(number)
    tail = augmentation.reverb_tail(rng, RATE, samples, rng.uniform(0.4, 2.6))
    return scipy.fft.rfft(np.roll(tail, rng.integers(RATE // 25)).astype(np.float32))
