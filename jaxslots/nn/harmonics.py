"""What the networks that follow a voice's pitch share: their input powers, and fixed combs from bins to pitches."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxslots.dsp.spectrogram import abs2
from jaxslots.nn.patches import ROWS, Grid, to_planes, to_tokens
from jaxslots.nn.products import exact, flat_operands


def relative_powers(
    spectrum: Complex[Array, "batch frames bins"], unpooling: Float[np.ndarray, "top_bins top_rows"]
) -> Float[Array, "batch frames rows"]:
    """Against each example's mean, and never zero. The top bins are pooled into the rows that `unpooling` spreads."""
    power, whole = abs2(spectrum), spectrum.shape[-1] - len(unpooling)
    power *= 0.375 / (power.mean((1, 2), keepdims=True) + 1e-18)
    return (
        jnp.concatenate([power[..., :whole], exact(power[..., whole:], unpooling / unpooling.sum(0))], -1)
        + 1e-6
    )


def make_combs(
    hertz: Float[np.ndarray, " bins"],
    pitches: Float[np.ndarray, " pitches"],
    reach: float,
    widths: Float[np.ndarray, " bins"],
) -> Float[np.ndarray, "3 bins pitches"]:
    """A cosine that peaks on each harmonic; a sine, which tells sharp from flat; and narrow peaks.

    The first two fade over `reach` harmonics. The pitches and the peaks' `widths` are in hertz.
    """
    harmonic = hertz[:, None] / pitches
    fading = np.exp(-0.5 * (harmonic / reach) ** 2) * (harmonic > 0.5)
    off_hertz = (harmonic - np.maximum(np.rint(harmonic), 1)) * pitches
    angle, peaks = 2 * np.pi * harmonic, np.exp(-0.5 * (off_hertz / widths[:, None]) ** 2)
    combs = np.stack([np.cos(angle) * fading, np.sin(angle) * fading, peaks])
    return np.where(np.abs(combs) > 1e-6, combs, 0).astype(np.float32)  # Denormal numbers are slow.


def gather_harmonics(
    grid: Grid, combs: Float[np.ndarray, "channels bins pitches"], bins: int = ROWS, pitches: int = ROWS
) -> Grid:
    """Tokens of so many `bins` to tokens of so many `pitches`, each channel through its own comb at unit norm."""
    planes, filters = to_planes(grid, bins), combs / np.linalg.norm(combs, axis=1, keepdims=True)
    rows = planes.reshape(len(planes), -1, planes.shape[-1]) if flat_operands() else planes
    gathered = jnp.einsum("c...f,cfp->c...p", rows, filters, precision="highest")
    return to_tokens(jnp.moveaxis(gathered.reshape(*planes.shape[:3], -1), 0, -1), pitches)
