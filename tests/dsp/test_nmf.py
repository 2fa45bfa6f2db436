import jax
import numpy as np
import pytest
from sklearn.decomposition import non_negative_factorization

from jaxslots.dsp import nmf

BLOCKS, TIME, PARTS, BANDS = 4, 10, 3, 12


def factors(seed):
    rng = np.random.default_rng(seed)
    shapes = (BLOCKS, TIME, BANDS), (BLOCKS, TIME, PARTS), (PARTS, BANDS)
    return (rng.uniform(0.1, 2, shape).astype(np.float32) for shape in shapes)


@pytest.mark.parametrize("count", [1, 3, 4])
def test_the_updates_of_the_first_blocks_are_scikit_learns(count):
    target, gains, spectra = factors(count)
    wanted_gains, wanted_spectra, _ = non_negative_factorization(
        target[:count].reshape(-1, BANDS),
        gains[:count].reshape(-1, PARTS).copy(),
        spectra.copy(),
        init="custom",
        solver="mu",
        beta_loss="kullback-leibler",
        max_iter=5,
        tol=0,
    )
    for _ in range(5):
        gains = jax.jit(nmf.update_gains)(target, gains, spectra, count)
        spectra = jax.jit(nmf.update_spectra)(target, gains, spectra, count)
    np.testing.assert_allclose(gains[:count].reshape(-1, PARTS), wanted_gains, rtol=1e-4)
    np.testing.assert_allclose(spectra, wanted_spectra, rtol=1e-4)


def test_a_band_of_weight_two_counts_as_two_bands():
    (target, gains, spectra), twice = factors(0), np.r_[0, :BANDS]
    weighted = jax.jit(nmf.update_gains)(target, gains, spectra, BLOCKS, np.bincount(twice))
    doubled = jax.jit(nmf.update_gains)(target[..., twice], gains, spectra[:, twice], BLOCKS)
    np.testing.assert_allclose(weighted, doubled, rtol=1e-5)


def test_mean_spectra_are_weighted_means():
    target, gains, _ = factors(0)
    wanted = [
        np.average(target[:2].reshape(-1, BANDS), 0, gains[:2, :, part].ravel()) for part in range(PARTS)
    ]
    np.testing.assert_allclose(jax.jit(nmf.mean_spectra)(target, gains, 2), wanted, rtol=1e-5)
