"""Improves masks with where each source lies between left and right: a multichannel Wiener filter.

A spatial covariance of unit trace is held as its Stokes vector, a point in the unit ball. The axes are left against
right, in phase against out of phase, and quadrature. A panned source lies on the surface, and reverb or a doubled
guitar near the middle. The point of a mixture is the mean of its sources' points, weighted by their shares of the
power, so the sources' points are found by regression on the masks. Unlike a mask-weighted mean, that is not drawn
towards whatever leaks through a mask. Where all sources lie at one point, the filter is the masks themselves.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Complex, Float, Inexact

Spectra = Complex[np.ndarray, "2 time bins"]
Shares = Float[np.ndarray, "sources time bins"]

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


class StereoFilter:
    """Splits the blocks of one recording, in order of time. It remembers where the sources were."""

    def __init__(self, hertz: Float[np.ndarray, " bins"]) -> None:
        edges = np.unique([*np.searchsorted(hertz, _BAND_STARTS), len(hertz)])
        self._bands, self._widths = list(map(slice, edges[:-1], edges[1:])), np.diff(edges)
        # For each band, the products of the shares with the shares, and with the mixture's point.
        self._moments: Float[np.ndarray, "bands sources sources+3"] = np.zeros(())

    def __call__(
        self, spectra: Spectra, masks: Inexact[np.ndarray, "masks time bins"], groups: Sequence[Sequence[int]]
    ) -> Iterator[Spectra]:
        """The sum of each group of sources. What the masks leave is one more source."""
        sizes = np.concatenate([masks, 1 - masks.sum(0, keepdims=True)])
        sizes = np.abs(sizes) if np.iscomplexobj(masks) else sizes.clip(0)
        shares = sizes / sizes.sum(0)
        self._observe(spectra[:, ::2], shares[:, ::2])  # Neighbouring frames overlap, and say the same.
        points = np.repeat(self._points(), self._widths, -1)
        # The masks are shares of the channels' mean, which holds less of a wide source than of a centred one.
        # One that is out of phase got its mask from the quadrature downmix, which holds all of it.
        powers = shares / np.maximum(1 + points[:, 1, None], -points[:, 1, None])
        powers /= powers.sum(0)
        mixture = np.einsum("sab,stb->atb", points, powers)
        whitened = _times(1, -mixture, spectra) * (1 / (1 - np.einsum("atb,atb->tb", mixture, mixture)))
        for group in map(list, groups):
            own = powers[group]
            part = _times(own.sum(0), np.einsum("sab,stb->atb", points[group], own), whitened)
            if np.iscomplexobj(masks):
                for i in group:  # What a mask does beyond taking a share is done in its source's direction.
                    part += (masks[i] - shares[i]) * _times(0.5, points[i] / 2, spectra)
            yield part

    def _observe(self, spectra: Spectra, shares: Shares) -> None:
        peak = float(np.abs(spectra).max()) + _TINY  # Squares of very loud or faint samples leave float32.
        left, right = spectra * (1 / peak)
        of_left, of_right, cross = np.abs(left) ** 2, np.abs(right) ** 2, 2 * left.conj() * right
        power = of_left + of_right + _TINY
        columns = np.concatenate([shares, np.stack([of_left - of_right, cross.real, cross.imag]) / power])
        weighted = shares * power**_LOUDNESS
        moments = [
            np.tensordot(weighted[..., band], columns[..., band], ((1, 2), (1, 2))) / width**0.5
            for band, width in zip(self._bands, self._widths, strict=True)
        ]
        self._moments = _MEMORY * self._moments + np.array(moments, np.float64) * peak ** (2 * _LOUDNESS)

    def _points(self) -> Float[np.ndarray, "sources 3 bands"]:
        pooled = self._moments.sum(0)
        points = np.stack([_regress(band + _POOLED * pooled) for band in self._moments], -1)
        points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True) / _RADIUS, 1)
        # The estimate is too rough to leave the other channel of a hard-panned source silent.
        balance, correlation, _ = _regress(pooled).T
        pull = (_ramp(balance, *_HARD_BALANCE) * _ramp(correlation, *_HARD_CORRELATION))[:, None, None]
        loudspeaker = np.outer(np.sign(balance), (_HARD_RADIUS, 0, 0))[..., None]
        return ((1 - pull) * points + pull * loudspeaker).astype(np.float32)


def _regress(moments: Float[np.ndarray, "sources sources+3"]) -> Float[np.ndarray, "sources 3"]:
    gram, products = np.split(moments / moments[:, :-3].sum(), [-3], 1)
    return np.linalg.solve(gram + _RIDGE * np.eye(len(gram)), products + _RIDGE * products.sum(0))


def _ramp(values: Float[np.ndarray, " sources"], zero: float, one: float) -> Float[np.ndarray, " sources"]:
    return ((np.abs(values) - zero) / (one - zero)).clip(0, 1)


def _times(
    power: float | Float[np.ndarray, "time bins"], point: Float[np.ndarray, "3 *time bins"], spectra: Spectra
) -> Spectra:
    """The spectra times twice the covariance that has this trace and this Stokes vector."""
    (left, right), cross = spectra, np.empty(point.shape[1:], np.complex64)
    cross.real, cross.imag = point[1:]
    product = np.empty_like(spectra)
    np.add((power + point[0]) * left, cross.conj() * right, out=product[0])
    np.add((power - point[0]) * right, cross * left, out=product[1])
    return product
