"""Non-negative matrix factorisation, by Lee and Seung's updates for the Kullback-Leibler divergence.

Time is cut into blocks, of which only the first `count` are computed. So one compiled program serves every length up
to its own, and a short input costs no more than its length.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

TINY = 1e-7  # A factor of zero could never grow.

_product = functools.partial(jnp.matmul, precision="highest")

Target = Float[Array, "blocks *batch time bands"]
Gains = Float[Array, "blocks *batch time parts"]
Spectra = Float[Array, "*batch parts bands"]


def mean_spectra(target: Target, gains: Gains, count: ArrayLike) -> Spectra:
    """For each part, the target's mean over time, weighted by its gains. It is a start for `update_spectra`."""
    return _weighted_mean(lambda block: target[block], gains, count) + TINY


def update_spectra(
    target: Target, gains: Gains, spectra: Spectra, count: ArrayLike, step: float = 1
) -> Spectra:
    """Spectra that fit the target better. A `step` over 1 goes further than is sure to help."""
    factors = _weighted_mean(lambda block: target[block] / _product(gains[block], spectra), gains, count)
    return spectra * factors**step + TINY


def update_gains(
    target: Target,
    gains: Gains,
    spectra: Spectra,
    count: ArrayLike,
    weights: Float[ArrayLike, "#bands"] = 1.0,
) -> Gains:
    """Gains that fit the target better, where each band's divergence counts by its weight."""
    weighted = spectra * weights
    weighted = _transposed(weighted / weighted.sum(-1, keepdims=True))

    def update(block: Array, gains: Gains) -> Gains:
        own = gains[block]
        return gains.at[block].set(own * _product(target[block] / _product(own, spectra), weighted) + TINY)

    return lax.fori_loop(0, count, update, gains)


def _weighted_mean(
    values: Callable[[Array], Float[Array, "*batch time bands"]], gains: Gains, count: ArrayLike
) -> Spectra:
    def add(block: Array, total: Array) -> Array:
        # The row of ones gives the sum of the gains in the same product.
        rows = jnp.concatenate([own := values(block), jnp.ones_like(own[..., :1])], -1)
        return total + _product(_transposed(rows), gains[block])

    *batch, _, bands = values(jnp.zeros((), int)).shape
    totals = lax.fori_loop(0, count, add, jnp.zeros((*batch, bands + 1, gains.shape[-1])))
    return _transposed(totals[..., :-1, :] / totals[..., -1:, :])


def _transposed(matrix: Array) -> Array:
    """As a copy. XLA would fold the transposition into the next product, which on a CPU is then half as fast."""
    return jnp.where(matrix.mT == 0, 0, matrix.mT)
