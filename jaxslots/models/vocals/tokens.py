"""The network's two axes, frequency and pitch: their tokens, and the fixed combs that lead from one to the other.

The frequency axis has rows. Up to 4 kHz a row is a bin, and above that it pools four. The rows under 2 kHz, where most
of a voice's power lies, have small tokens and a complex mask. The others have large tokens and a real mask.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxslots.data.songs.song import PITCH_HOP
from jaxslots.dsp.filterbanks import bin_triangles, triangles
from jaxslots.io.audio import RATE
from jaxslots.music.names import pitch_hertz
from jaxslots.nn import harmonics
from jaxslots.nn.patches import FRAMES, Grid, phase_turns, to_tokens
from jaxslots.nn.products import exact

FFT_SIZE, HOP = 1024, PITCH_HOP
LOW_ROWS, WHOLE_BINS, ROWS = 128, 256, 320
LOW_SIZE, HIGH_SIZE, PITCH_SIZE = 4, 16, 6  # The rows of a token.
LOW_PLACES, LOW_CELLS, HIGH_CELLS = LOW_ROWS // LOW_SIZE, FRAMES * LOW_SIZE, FRAMES * HIGH_SIZE
PITCHES = 38 + np.arange(144) / 3  # From D2 to D6.
HERTZ = np.fft.rfftfreq(FFT_SIZE, 1 / RATE)
ROW_HERTZ = np.r_[HERTZ[:WHOLE_BINS], np.linspace(HERTZ[WHOLE_BINS], HERTZ[-1], ROWS - WHOLE_BINS)]

COMBS = [0, 0, 1, 2]  # For each channel that is gathered from the low rows.
_SAMPLED_HARMONICS = (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7)


class Features(NamedTuple):
    """The inputs of the tokens: of the low rows, of the high rows and of the pitches."""

    low: Grid
    high: Grid
    pitches: Grid


@functools.cache
def _unpooling() -> Float[np.ndarray, "top_bins top_rows"]:
    return triangles(HERTZ[WHOLE_BINS:], ROW_HERTZ[WHOLE_BINS:])


@functools.cache
def combs() -> Float[np.ndarray, "3 whole_bins pitches"]:
    hertz = HERTZ[:WHOLE_BINS]
    return harmonics.make_combs(hertz, pitch_hertz(PITCHES), 18, 12 + 0.007 * hertz)


@functools.cache
def _pitch_filters() -> Float[np.ndarray, "whole_bins pitches*channels"]:
    """For each pitch: the level at some of its harmonics and between them, and combs over four ranges."""
    hertz = HERTZ[:WHOLE_BINS, None]
    filters = []
    for harmonic in _SAMPLED_HARMONICS:
        centres = harmonic * pitch_hertz(PITCHES)
        weights = bin_triangles(RATE, FFT_SIZE, centres, 0.015 * centres)[:WHOLE_BINS]
        filters.append(weights / weights.sum(0).clip(1e-3))
    for comb, low, high in ((0, 0, 800), (0, 600, 1800), (0, 1500, 4000), (1, 0, 2000)):
        weights = combs()[comb] * (hertz >= low) * (hertz < high)
        filters.append(weights / np.linalg.norm(weights, axis=0).clip(1))
    return np.stack(filters, -1).reshape(WHOLE_BINS, -1).astype(np.float32)


def features(spectrum: Complex[Array, "batch frames bins"]) -> Features:
    """They depend neither on the level nor on the absolute phase."""
    # Music falls with frequency, and this tilt brings all rows to about one level.
    power = harmonics.relative_powers(spectrum, _unpooling()) * (0.5 + (ROW_HERTZ / 900) ** 2)
    magnitude, log = power**0.15, jnp.log(power) / 4 + 0.6
    levels = jnp.stack([2.5 * magnitude - 1.8, log], -1)
    turns = phase_turns(spectrum, LOW_ROWS, HOP) * magnitude[..., :LOW_ROWS, None]
    at_harmonics = exact(levels[..., :WHOLE_BINS, 0], _pitch_filters()).reshape(
        *power.shape[:2], len(PITCHES), -1
    )
    return Features(
        to_tokens(jnp.concatenate([levels[:, :, :LOW_ROWS], turns], -1), LOW_SIZE),
        to_tokens(levels[:, :, LOW_ROWS:], HIGH_SIZE),
        to_tokens(at_harmonics, PITCH_SIZE),
    )


def gather_harmonics(low: Grid) -> Grid:
    """Tokens of the low rows to tokens of pitches, each channel through its own comb."""
    return harmonics.gather_harmonics(low, combs()[COMBS, :LOW_ROWS], LOW_SIZE, PITCH_SIZE)


def spread_harmonics(probabilities: Float[Array, "batch frames pitches"]) -> tuple[Grid, Grid]:
    """Tokens of the low and of the high rows, which show where the harmonics of the likely pitches lie."""
    cosine, _, peaks = combs()
    image = jnp.stack([exact(probabilities, cosine.T), exact(probabilities, 2 * peaks.T)], -1)
    high = jnp.pad(image[:, :, LOW_ROWS:], ((0, 0), (0, 0), (0, ROWS - WHOLE_BINS), (0, 0)))
    return to_tokens(image[:, :, :LOW_ROWS], LOW_SIZE), to_tokens(high, HIGH_SIZE)


def to_bins(mask: Complex[Array, "batch frames rows"]) -> Complex[Array, "batch frames bins"]:
    """A mask with a value for each bin of the STFT."""
    return jnp.concatenate([mask[..., :WHOLE_BINS], exact(mask[..., WHOLE_BINS:].real, _unpooling().T)], -1)
