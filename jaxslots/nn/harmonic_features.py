"""The harmonic trunk's front end: for each key, the sound at its harmonics, through windows of three lengths."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxslots.dsp.filterbanks import sinusoid_filters, triangles
from jaxslots.dsp.spectrogram import abs2, power_stft, stft
from jaxslots.io.audio import RATE
from jaxslots.music.names import pitch_hertz
from jaxslots.music.rolls import KEYS, LOWEST
from jaxslots.nn.grid import Grid
from jaxslots.nn.products import exact

HOP, LONG, MIDDLE, SHORT = 512, 4096, 1536, 512
BANDS = 256

# In semitones from a key: the notes of which it could be a harmonic, its neighbours, and its own harmonics.
_OFFSETS = (-19, -12, -1, 0, 1, 12, 19, 24, 28, 31, 34, 36, 38, 40)
_PITCHES = np.arange(19, 120)  # The pitches under the Nyquist frequency.
_FLOOR = 1e-7  # Against the clip's mean power.
_WHOLE_BINS, _SHORT_BANDS = 104, 48


class Features(NamedTuple):
    """A waveform's spectral features: for each piano key, for each frame, and for each frequency band."""

    keys: Grid
    frames: Float[Array, "batch time features"]
    bands: Float[Array, "batch time bands"]  # Compressed power.
    attacks: Float[Array, "batch time bands"]  # How far the short window's power is over the middle one's.
    spectrum: Complex[Array, "batch time bins"]  # Through the middle window, at the mixture's own level.


@functools.cache
def band_hertz(size: int = MIDDLE) -> Float[np.ndarray, " bands"]:
    """Every bin up to a kilohertz, where most of the power lies, and from there about four bands to a semitone."""
    step, bins = RATE / size, _WHOLE_BINS * size // MIDDLE
    return np.r_[np.arange(bins) * step, np.geomspace(bins * step, RATE / 2, BANDS - _WHOLE_BINS)]


@functools.cache
def to_bands(size: int = MIDDLE) -> Float[np.ndarray, "bins bands"]:
    return triangles(np.fft.rfftfreq(size, 1 / RATE), band_hertz(size))


def compress(power: Array) -> Array:
    return jnp.log1p(power / _FLOOR) / 4


def _change(levels: Float[Array, "batch time bands"]) -> Float[Array, "batch time+1 bands"]:
    """Entry t is the rise from frame t - 1 to frame t."""
    return jnp.pad(jnp.diff(levels, axis=1), ((0, 0), (1, 1), (0, 0)))


def analyse(mixture: Float[Array, "batch samples"]) -> Features:
    """The features do not depend on the mixture's level."""
    frames = mixture.shape[1] // HOP
    scale = 1 / (jnp.mean(mixture**2, 1) + 1e-14)[:, None, None]
    spectrum = stft(mixture, MIDDLE, HOP, frames)
    middle = abs2(spectrum) * scale
    long = power_stft(mixture, LONG, HOP, frames) * scale
    short = power_stft(mixture, SHORT, HOP // 2, 2 * frames) * scale

    def levels(power: Array, centres: np.ndarray, semitones: float) -> Array:
        filters = sinusoid_filters(RATE, 2 * (power.shape[-1] - 1), centres, semitones)
        return compress(exact(power, filters))

    thirds = pitch_hertz(np.concatenate([_PITCHES - 1 / 3, _PITCHES, _PITCHES + 1 / 3]))
    whole = levels(middle, pitch_hertz(_PITCHES), 1)
    around = np.exp(-0.5 * ((_PITCHES - _PITCHES[:, None]) / 3) ** 2)
    envelope = exact(whole, (around / around.sum(0)).astype(np.float32))
    planes = [envelope - 1.5, 3 * jnp.sqrt(jnp.sqrt(jnp.expm1(4 * whole) * _FLOOR + 1e-30))]
    for power in (long, middle):
        flat, centre, sharp = jnp.split(levels(power, thirds, 1 / 3), 3, -1)
        planes += [2 * (centre - envelope), 3 * (sharp - flat), 3 * (2 * centre - sharp - flat)]
    slow, quick = _change(whole), _change(levels(short, pitch_hertz(_PITCHES), 1))
    planes += [3 * slow[:, :-1], 3 * slow[:, 1:], 3 * quick[:, :-1:2], 3 * quick[:, 1::2]]

    below, above = _PITCHES[0] - LOWEST - min(_OFFSETS), LOWEST + KEYS - 1 + max(_OFFSETS) - _PITCHES[-1]
    stacked = jnp.pad(jnp.stack(planes).swapaxes(1, 2), ((0, 0), (0, 0), (0, 0), (below, above)))
    keys = jnp.concatenate([stacked[..., offset - min(_OFFSETS) :][..., :KEYS] for offset in _OFFSETS])

    bands = levels(middle, band_hertz(), 0.25)
    coarse = np.geomspace(40, 0.95 * RATE / 2, _SHORT_BANDS)
    fast = levels(short, coarse, 2)
    rises = _change(fast)
    attacks = exact(fast[:, ::2] - levels(middle, coarse, 2), triangles(band_hertz(), coarse).T)
    per_frame = jnp.concatenate(
        [bands - 1.5, fast[:, ::2] - 1.5, 4 * rises[:, :-1:2], 4 * rises[:, 1::2]], -1
    )
    return Features(keys, per_frame, bands, attacks, spectrum)
