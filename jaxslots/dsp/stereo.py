"""Improves masks with where each source lies between left and right: a multichannel Wiener filter.

A spatial covariance of unit trace is held as its Stokes vector, a point in the unit ball. The axes are left against
right, in phase against out of phase, and quadrature. A panned source lies on the surface, and reverb or a doubled
guitar near the middle. The point of a mixture is the mean of its sources' points, weighted by their shares of the
power, so the sources' points are found by regression on the masks. Unlike a mask-weighted mean, that is not drawn
towards whatever leaks through a mask. Where all sources lie at one point, the filter is the masks themselves.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from jaxslots.dsp.spectrogram import abs2

Spectra = Complex[Array, "2 time bins"]
Shares = Float[Array, "sources time columns"]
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
    masks: Inexact[Array, "masks time low"],
    moments: Moments,
    hertz: Float[np.ndarray, " bins"],
) -> tuple[Callable[[Float[Array, " masks"]], Spectra], Moments]:
    """For one block, a function from ones at some masks to the sum of their sources; and the next block's moments.

    The masks' last bin stands for all above it, and what they leave is one more source. The recording's peak should
    be about 1.
    """
    # Bins that share their masks and their band are worked on as one column.
    edges, low = _edges(hertz), masks.shape[-1]
    starts = sorted({*range(low), *edges})
    masks = widen(masks, [*range(low), len(starts) - 1])
    sizes = jnp.concatenate([masks, 1 - total(masks)[None]])
    sizes = jnp.sqrt(abs2(sizes)) if jnp.iscomplexobj(masks) else sizes.clip(0)
    shares = sizes / sum(sizes)
    # Neighbouring frames overlap, and say the same.
    moments = _MEMORY * moments + _observe(spectra[:, ::2], shares[:, ::2], starts, edges)
    points = _points(moments)[..., None, np.searchsorted(edges, starts[:-1], "right") - 1]
    # The masks are shares of the channels' mean, which holds less of a wide source than of a centred one.
    # One that is out of phase got its mask from the quadrature downmix, which holds all of it.
    powers = shares / jnp.maximum(1 + points[:, 1], -points[:, 1])
    powers /= sum(powers)
    # A covariance is linear in its Stokes vector, which here follows its trace.
    points = jnp.pad(points, ((0, 0), (1, 0), (0, 0), (0, 0)), constant_values=1)
    mixture = dot(points, powers)[1:]
    inverse = jnp.concatenate([jnp.ones_like(mixture[:1]), -mixture]) / (1 - sum(mixture**2))

    def part(group: Float[Array, " masks"]) -> Spectra:
        own = dot(points, map(operator.mul, group, powers))
        filters = dot(_matrix(own).swapaxes(0, 1)[:, :, None], _matrix(inverse))
        if jnp.iscomplexobj(masks):
            # What a mask does beyond taking a share is done in its source's direction.
            for weight, mask, share, point in zip(group, masks, shares, points, strict=False):
                filters += weight * (mask - share) * _matrix(point / 2)
        return dot(widen(filters, starts).swapaxes(0, 1), spectra)

    return part, moments


def total(rows: Iterable[Array]) -> Array:
    """A sum over a few sources or channels. It fuses with its neighbours, where a reduction would not."""
    return functools.reduce(operator.add, rows)


def dot(weights: Iterable[Array], rows: Iterable[Array]) -> Array:
    """The `total` of the products."""
    return total(map(operator.mul, weights, rows))


def widen(columns: Inexact[Array, "*rows columns"], starts: list[int]) -> Inexact[Array, "*rows bins"]:
    """Column i fills the bins from `starts[i]` to `starts[i + 1]`. Only the last few may be wider than a bin."""
    single = _single(starts)
    wide = (
        jnp.broadcast_to(columns[..., i, None], (*columns.shape[:-1], starts[i + 1] - starts[i]))
        for i in range(single, len(starts) - 1)
    )
    return jnp.concatenate([columns[..., :single], *wide], -1)


def _single(starts: list[int]) -> int:
    return int(np.sum(np.array(starts) == np.arange(len(starts)))) - 1


def _edges(hertz: Float[np.ndarray, " bins"]) -> list[int]:
    return sorted({*np.searchsorted(hertz, _BAND_STARTS).tolist(), len(hertz)})


def _observe(spectra: Spectra, shares: Shares, starts: list[int], edges: list[int]) -> Moments:
    (of_left, of_right), cross = abs2(spectra), 2 * spectra[0].conj() * spectra[1]
    power = of_left + of_right + _TINY
    stokes = jnp.stack([power, of_left - of_right, cross.real, cross.imag]) * jnp.exp(
        (_LOUDNESS - 1) * jnp.log(power)
    )
    single = _single(starts)
    wide = (stokes[..., low:high].sum(-1, keepdims=True) for low, high in itertools.pairwise(starts[single:]))
    stokes = jnp.concatenate([stokes[..., :single], *wide], -1)
    weighted = jnp.concatenate([shares * stokes[0], stokes[1:]])
    bands = map(slice, columns := np.searchsorted(starts, edges), columns[1:])
    moments = [_einsum("stb,ctb->sc", shares[..., band], weighted[..., band]) for band in bands]
    return jnp.stack(moments) / np.sqrt(np.diff(edges))[:, None, None]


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


def _matrix(stokes: Float[Array, "4 *cells"]) -> Complex[Array, "2 2 *cells"]:
    """Twice the covariance that has this trace and this Stokes vector."""
    trace, balance, cross = stokes[0], stokes[1], lax.complex(stokes[2], stokes[3])
    return jnp.array([[trace + balance, cross.conj()], [cross, trace - balance]])
