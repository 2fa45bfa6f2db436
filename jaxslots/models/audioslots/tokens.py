"""From a spectrum to the fast network's tokens, and from tokens back to masks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxslots.models.audioslots import pitch
from jaxslots.models.audioslots.pitch import FINE, HERTZ, HOP, POOLED
from jaxslots.nn import harmonics
from jaxslots.nn.patches import FRAMES, ROWS, Grid, phase_turns, to_planes, to_tokens
from jaxslots.nn.products import exact

CELLS, FINE_PLACES = FRAMES * ROWS, FINE // ROWS
COMBS = [0, 0, 0, 1, 2, 2]  # For each channel that is gathered from the fine bins.


class Features(NamedTuple):
    """Two grids of tokens: along frequency, and along pitch."""

    bins: Grid
    pitches: Grid


def gather_harmonics(grid: Grid) -> Grid:
    """Tokens of fine bins to tokens of pitches, each channel through its own comb."""
    return harmonics.gather_harmonics(grid, pitch.combs()[COMBS])


def features(spectrum: Complex[Array, "batch frames bins"]) -> Features:
    """They depend neither on the level nor on the absolute phase."""
    pooled = harmonics.relative_powers(spectrum, pitch.unpooling())
    magnitude, log = pooled**0.15, jnp.log(pooled) / 5 + 0.8

    fine, fine_log, hertz = magnitude[..., :FINE], log[..., :FINE], HERTZ[:FINE]
    turns = phase_turns(spectrum, FINE, HOP) * fine[..., None]
    bins = [jnp.stack([2 * magnitude - 1, log], -1), jnp.pad(turns, ((0, 0), (0, 0), (0, POOLED), (0, 0)))]

    ranges = (fine * (hertz < 700), fine_log * ((hertz > 500) & (hertz < 1300)), fine_log * (hertz > 1000))
    combed = gather_harmonics(to_tokens(jnp.stack([*ranges, fine, 0.3 * fine, 0.5 * turns[..., 0]], -1)))
    envelopes = exact(2 * fine - 0.7, pitch.envelopes()).reshape(*fine.shape[:2], len(pitch.PITCHES), -1)
    return Features(to_tokens(jnp.concatenate(bins, -1)), jnp.concatenate([combed, to_tokens(envelopes)], -1))


def to_masks(
    grid: Float[Array, "places time batch*slots 3*cells"], slots: int
) -> Complex[Array, "batch slots frames bins"]:
    """A softmax over the slots, plus a complex correction that sums to zero over them."""
    planes = to_planes(grid)
    planes = planes.reshape(3, -1, slots, *planes.shape[2:])
    real, imaginary = 0.3 * (planes[1:] - planes[1:].mean(2, keepdims=True))
    real += jax.nn.softmax(planes[0], 1)
    high = exact(real[..., FINE:], pitch.unpooling().T)
    return jnp.concatenate([jax.lax.complex(real[..., :FINE], imaginary[..., :FINE]), high], -1)
