"""Improves masks with where each source lies between left and right: a multichannel Wiener filter.

A spatial covariance of unit trace is held as its Stokes vector, a point in the unit ball. The axes are left against
right, in phase against out of phase, and quadrature. A panned source lies on the surface, and reverb or a doubled
guitar near the middle. The point of a mixture is the mean of its sources' points, weighted by their shares of the
power, so the sources' points are found by regression on the masks. Unlike a mask-weighted mean, that is not drawn
towards whatever leaks through a mask. Where all sources lie at one point, the filter is the masks themselves.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

Spectra = Complex[Array, "2 time bins"]
Shares = Float[Array, "sources time bins"]
# For each band, the products of the shares with the shares, and with the mixture's point.
Moments = Float[Array, "bands sources sources+3"]

_BAND_STARTS = (0, 150, 300, 600, 1200, 2400, 4800, 9600)  # In hertz.
_LOUDNESS = 0.6  # A bin's weight is this power of its power. At 1, a few peaks would decide.
_MEMORY = 0.8  # From block to block.
_POOLED = 0.25  # The weight of all bands in the estimate for one.
_RIDGE = 0.003  # Draws a source that hardly sounds towards the mixture's point.
# Two sources on the surface, a little apart, would be told apart by gains that amplify every error.
_RADIUS, _HARD_RADIUS = 0.98, 0.999
# A source is drawn to one loudspeaker as its point goes from the first of these to the second, on each axis.
_HARD_BALANCE, _HARD_CORRELATION = (0.85, 0.92), (0.35, 0.25)
_TINY = 1e-20

_einsum = functools.partial(jnp.einsum, precision="highest")


def no_moments(hertz: Float[np.ndarray, " bins"], masks: int) -> Float[np.ndarray, "bands sources sources+3"]:
    """What is known before the first block."""
    return np.zeros((len(_edges(hertz)) - 1, masks + 1, masks + 4), np.float32)


def wiener_filter(
    spectra: Spectra,
    masks: Inexact[Array, "masks time bins"],
    groups: Float[Array, "parts masks"],
    moments: Moments,
    hertz: Float[np.ndarray, " bins"],
) -> tuple[Complex[Array, "parts 2 time bins"], Moments]:
    """One block's sum of each group of sources, and the moments for the next block.

    What the masks leave is one more source. The recording's peak should be about 1.
    """
    sizes = jnp.concatenate([masks, 1 - masks.sum(0, keepdims=True)])
    sizes = jnp.sqrt(_power(sizes)) if jnp.iscomplexobj(masks) else sizes.clip(0)
    shares, edges = sizes / sizes.sum(0), _edges(hertz)
    # Neighbouring frames overlap, and say the same.
    moments = _MEMORY * moments + _observe(spectra[:, ::2], shares[:, ::2], edges)
    points = _points(moments)[..., np.repeat(np.arange(len(edges) - 1), np.diff(edges))]
    # The masks are shares of the channels' mean, which holds less of a wide source than of a centred one.
    # One that is out of phase got its mask from the quadrature downmix, which holds all of it.
    powers = shares / jnp.maximum(1 + points[:, 1, None], -points[:, 1, None])
    powers /= powers.sum(0)
    covariances = jnp.pad(points, ((0, 0), (1, 0), (0, 0)), constant_values=1)[:, :, None]
    mixture = sum(map(jnp.multiply, covariances[:, 1:], powers))
    whitened = _times(1, *-mixture, spectra=spectra) * (1 / (1 - (mixture**2).sum(0)))
    own = _einsum("ps,satb->aptb", groups, (covariances * powers[:, None])[:-1])
    parts = _times(*own, spectra=whitened)
    if jnp.iscomplexobj(masks):  # What a mask does beyond taking a share is done in its source's direction.
        directed = _times(*covariances[:-1].swapaxes(0, 1) / 2, spectra=spectra)
        beyond = (masks - shares[:-1])[:, None] * directed
        parts += (groups[..., None, None, None] * beyond).sum(1)
    return parts, moments


def _edges(hertz: Float[np.ndarray, " bins"]) -> list[int]:
    return sorted({*np.searchsorted(hertz, _BAND_STARTS).tolist(), len(hertz)})


def _power(spectra: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    return spectra.real**2 + spectra.imag**2


def _observe(spectra: Spectra, shares: Shares, edges: list[int]) -> Moments:
    (of_left, of_right), cross = _power(spectra), 2 * spectra[0].conj() * spectra[1]
    power = of_left + of_right + _TINY
    columns = jnp.concatenate([shares, jnp.stack([of_left - of_right, cross.real, cross.imag]) / power])
    weighted = shares * jnp.exp(_LOUDNESS * jnp.log(power))
    return jnp.stack(
        [
            _einsum("stb,ctb->sc", weighted[..., low:high], columns[..., low:high]) / (high - low) ** 0.5
            for low, high in itertools.pairwise(edges)
        ]
    )


def _points(moments: Moments) -> Float[Array, "sources 3 bands"]:
    pooled = moments.sum(0, keepdims=True)
    fitted = _regress(jnp.concatenate([moments + _POOLED * pooled, pooled])).transpose(1, 2, 0)
    points, (balance, correlation, _) = fitted[..., :-1], fitted[..., -1].T
    points /= jnp.maximum(jnp.sqrt((points**2).sum(1, keepdims=True)) / _RADIUS, 1)
    # The estimate is too rough to leave the other channel of a hard-panned source silent.
    pull = (_ramp(balance, *_HARD_BALANCE) * _ramp(correlation, *_HARD_CORRELATION))[:, None, None]
    loudspeaker = jnp.outer(jnp.sign(balance), jnp.array([_HARD_RADIUS, 0, 0]))[..., None]
    return (1 - pull) * points + pull * loudspeaker


def _regress(moments: Moments) -> Float[Array, "bands sources 3"]:
    """Ridge regression, by Gauss and Jordan's elimination. A positive definite matrix needs no pivoting."""
    sources = moments.shape[1]
    gram, products = jnp.split(moments / moments[..., :-3].sum((1, 2), keepdims=True), [sources], 2)
    rows = jnp.concatenate(
        [gram + _RIDGE * np.eye(sources), products + _RIDGE * products.sum(1, keepdims=True)], 2
    )

    def eliminate(i: Array, rows: Array) -> Array:
        pivot = rows[:, i] / rows[:, i, i, None]
        return (rows - rows[:, :, i, None] * pivot[:, None]).at[:, i].set(pivot)

    return lax.fori_loop(0, sources, eliminate, rows)[..., sources:]


def _ramp(values: Float[Array, " sources"], zero: float, one: float) -> Float[Array, " sources"]:
    return ((jnp.abs(values) - zero) / (one - zero)).clip(0, 1)


def _times(
    trace: float | Array, balance: Array, in_phase: Array, quadrature: Array, *, spectra: Spectra
) -> Complex[Array, "*parts 2 time bins"]:
    """The spectra times twice the covariance that has this trace and this Stokes vector."""
    (left, right), cross = spectra, lax.complex(in_phase, quadrature)
    return jnp.stack(
        [(trace + balance) * left + cross.conj() * right, (trace - balance) * right + cross * left], -3
    )
