"""From a spectrum to the fast network's tokens, and from tokens back to masks.

A token covers two frames, and four bins or pitches. A grid of them is [places, time, batch, dim], so that a
recurrent layer can run along either of the first two axes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxslots import platform
from jaxslots.models.audioslots import pitch
from jaxslots.models.audioslots.pitch import FFT_SIZE, FINE, HERTZ, HOP, POOLED
from jaxslots.nn.products import exact, flat_operands

Grid = Float[Array, "places time batch dim"]
Image = Float[Array, "batch frames rows channels"]

FRAMES, ROWS = 2, 4
CELLS, FINE_PLACES = FRAMES * ROWS, FINE // ROWS


class Features(NamedTuple):
    """Two grids of tokens: along frequency, and along pitch."""

    bins: Grid
    pitches: Grid


def to_tokens(image: Image) -> Grid:
    """Groups an image's cells into tokens."""
    batch, frames, rows, channels = image.shape
    if platform.target() == "tpu":  # A batch in the lanes is not disturbed by what happens to the other axes.
        cells = jnp.moveaxis(image, 0, -1).reshape(frames // FRAMES, FRAMES, -1, ROWS, channels, batch)
        return (
            cells.transpose(2, 0, 4, 1, 3, 5)
            .reshape(rows // ROWS, frames // FRAMES, -1, batch)
            .swapaxes(2, 3)
        )
    cells = image.reshape(batch, frames // FRAMES, FRAMES, rows // ROWS, ROWS, channels)
    return cells.transpose(3, 1, 0, 5, 2, 4).reshape(rows // ROWS, frames // FRAMES, batch, -1)


def to_planes(grid: Grid) -> Float[Array, "channels batch frames rows"]:
    """The inverse of `to_tokens`, with the channels first."""
    places, time, batch, _ = grid.shape
    if platform.target() == "tpu":
        cells = grid.swapaxes(2, 3).reshape(places, time, -1, FRAMES, ROWS, batch).transpose(2, 1, 3, 0, 4, 5)
        return jnp.moveaxis(cells.reshape(-1, time * FRAMES, places * ROWS, batch), -1, 1)
    cells = grid.reshape(places, time, batch, -1, FRAMES, ROWS).transpose(3, 2, 1, 4, 0, 5)
    return cells.reshape(-1, batch, time * FRAMES, places * ROWS)


def gather_harmonics(grid: Grid) -> Grid:
    """Tokens of fine bins to tokens of pitches, each channel through its own comb."""
    planes = to_planes(grid)
    rows = planes.reshape(len(planes), -1, FINE) if flat_operands() else planes
    gathered = jnp.einsum("c...f,cfp->c...p", rows, pitch.harmonic_filters())
    return to_tokens(jnp.moveaxis(gathered.reshape(*planes.shape[:3], -1), 0, -1))


def features(spectrum: Complex[Array, "batch frames bins"]) -> Features:
    """They depend neither on the level nor on the absolute phase."""
    power = spectrum.real**2 + spectrum.imag**2
    power *= 0.375 / (power.mean((1, 2), keepdims=True) + 1e-30)
    pooling = pitch.unpooling() / pitch.unpooling().sum(0)
    pooled = jnp.concatenate([power[..., :FINE], power[..., FINE:] @ pooling], -1) + 1e-6
    magnitude, log = pooled**0.15, jnp.log(pooled) / 5 + 0.8

    # How the phase turns from frame to frame places a partial within its bin, and from bin to bin within its frame.
    unit = spectrum[..., : FINE + 1] / (jnp.abs(spectrum[..., : FINE + 1]) + 1e-20)
    expected = np.exp(-2j * np.pi * np.arange(FINE) * HOP / FFT_SIZE).astype(np.complex64)
    along = unit[..., :-1] * jnp.pad(unit[:, :-1, :-1], ((0, 0), (1, 0), (0, 0))).conj() * expected
    across = unit[..., 1:] * unit[..., :-1].conj()
    fine, fine_log, hertz = magnitude[..., :FINE], log[..., :FINE], HERTZ[:FINE]
    turns = jnp.stack([along.real, along.imag, across.real, across.imag], -1) * fine[..., None]
    bins = [jnp.stack([2 * magnitude - 1, log], -1), jnp.pad(turns, ((0, 0), (0, 0), (0, POOLED), (0, 0)))]

    ranges = (fine * (hertz < 700), fine_log * ((hertz > 500) & (hertz < 1300)), fine_log * (hertz > 1000))
    combed = gather_harmonics(to_tokens(jnp.stack([*ranges, fine, 0.3 * fine, 0.5 * turns[..., 0]], -1)))
    envelopes = ((2 * fine - 0.7) @ pitch.envelopes()).reshape(*fine.shape[:2], len(pitch.PITCHES), -1)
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
