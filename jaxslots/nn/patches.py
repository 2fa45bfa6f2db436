"""Spectrograms as grids of tokens, and back.

A token covers two frames and a few rows, which are bins or pitches. A grid of them is [places, time, batch, dim], so
that a recurrent layer can run along either of the first two axes.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxslots.devices import platform

Grid = Float[Array, "places time batch dim"]
Image = Float[Array, "batch frames rows channels"]

FRAMES, ROWS = 2, 4


def to_tokens(image: Image, size: int = ROWS) -> Grid:
    """Groups an image's cells into tokens of `size` rows."""
    batch, frames, rows, channels = image.shape
    if platform.target() == "tpu":  # A batch in the lanes is not disturbed by what happens to the other axes.
        cells = jnp.moveaxis(image, 0, -1).reshape(frames // FRAMES, FRAMES, -1, size, channels, batch)
        return (
            cells.transpose(2, 0, 4, 1, 3, 5)
            .reshape(rows // size, frames // FRAMES, -1, batch)
            .swapaxes(2, 3)
        )
    cells = image.reshape(batch, frames // FRAMES, FRAMES, rows // size, size, channels)
    return cells.transpose(3, 1, 0, 5, 2, 4).reshape(rows // size, frames // FRAMES, batch, -1)


def to_planes(grid: Grid, size: int = ROWS) -> Float[Array, "channels batch frames rows"]:
    """The inverse of `to_tokens`, with the channels first."""
    places, time, batch, _ = grid.shape
    if platform.target() == "tpu":
        cells = grid.swapaxes(2, 3).reshape(places, time, -1, FRAMES, size, batch).transpose(2, 1, 3, 0, 4, 5)
        return jnp.moveaxis(cells.reshape(-1, time * FRAMES, places * size, batch), -1, 1)
    cells = grid.reshape(places, time, batch, -1, FRAMES, size).transpose(3, 2, 1, 4, 0, 5)
    return cells.reshape(-1, batch, time * FRAMES, places * size)


def phase_turns(spectrum: Complex[Array, "batch frames bins"], rows: int, hop: int) -> Image:
    """Four channels for the first `rows` bins: the cosine and sine of two differences of phase.

    The one from frame to frame places a partial within its bin, and the one from bin to bin within its frame.
    """
    fft_size = 2 * (spectrum.shape[-1] - 1)
    unit = spectrum[..., : rows + 1] / (jnp.abs(spectrum[..., : rows + 1]) + 1e-15)
    expected = np.exp(-2j * np.pi * np.arange(rows) * hop / fft_size).astype(np.complex64)
    along = unit[..., :-1] * jnp.pad(unit[:, :-1, :-1], ((0, 0), (1, 0), (0, 0))).conj() * expected
    across = unit[..., 1:] * unit[..., :-1].conj()
    return jnp.stack([along.real, along.imag, across.real, across.imag], -1)
