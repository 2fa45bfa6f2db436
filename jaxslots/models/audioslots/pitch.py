"""The fast network's two axes, frequency and pitch, and the fixed combs that lead from one to the other."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.dsp.filterbanks import triangles
from jaxslots.dsp.spectrogram import power_stft
from jaxslots.io.audio import RATE
from jaxslots.nn.harmonics import make_combs
from jaxslots.nn.products import exact

FFT_SIZE, HOP = 768, 256
HERTZ = np.fft.rfftfreq(FFT_SIZE, 1 / RATE)
# Bins under 2 kHz hold nine tenths of the energy of speech, and stay as they are. The rest are pooled into bands.
FINE, POOLED = 96, 32
PITCHES = np.geomspace(62, 400, 96)

_HARMONIC = HERTZ[:FINE, None] / PITCHES  # Which harmonic of each pitch a bin is.
_ENVELOPE_HERTZ = np.array([60, 200, 350, 550, 800, 1100, 1500, 2000.0])


@functools.cache
def unpooling() -> Float[np.ndarray, "high_bins pooled"]:
    """The matrix that interpolates from the pooled bands to the bins above 2 kHz."""
    return triangles(HERTZ[FINE:], np.geomspace(2000, 7800, POOLED))


@functools.cache
def combs() -> Float[np.ndarray, "3 fine pitches"]:
    return make_combs(HERTZ[:FINE], PITCHES, 16, 16 + 0.008 * HERTZ[:FINE])


@functools.cache
def envelopes() -> Float[np.ndarray, "fine pitches*16"]:
    """For each pitch, the mean of its harmonics in eight bands, and how far they stand over what lies between."""
    bands = triangles(HERTZ[:FINE], _ENVELOPE_HERTZ)[:, None]
    on, between = (
        (weights := comb[..., None] * bands) / (weights.sum(0) + 0.3)
        for comb in (combs()[2], 1 - np.cos(2 * np.pi * _HARMONIC))
    )
    return np.concatenate([on, 2 * (on - between)], -1).reshape(FINE, -1).astype(np.float32)


def true_pitch(
    voices: Float[Array, "batch sources samples"],
) -> tuple[Float[Array, "batch sources time pitches"], Float[Array, "batch sources time"]]:
    """Of clean voices: a distribution over pitches, and how surely each frame is voiced and audible.

    The score is that of SWIPE (Camacho and Harris, 2008): a fading cosine against the root of the magnitudes.
    """
    kernel = np.cos(2 * np.pi * _HARMONIC) / np.sqrt(HERTZ[:FINE, None].clip(30))
    kernel *= np.select([_HARMONIC <= 0.25, _HARMONIC < 0.75], [0, 0.5], 1)
    kernel = (kernel / np.linalg.norm(kernel.clip(0), axis=0)).astype(np.float32)
    power = power_stft(voices, FFT_SIZE, HOP)[..., :FINE]
    roots = power**0.25
    scores = exact(roots, kernel) * jax.lax.rsqrt((roots**2).sum(-1, keepdims=True) + 1e-9)
    best, energy = scores.max(-1), power.sum(-1)
    energy /= energy.mean((1, 2), keepdims=True) + 1e-9
    voiced = jnp.clip(best / 0.12 - 1, 0, 1) * energy / (energy + 0.1)
    return jax.nn.softmax(20 * scores / best[..., None].clip(0.1)), voiced
