import jax.numpy as jnp
import numpy as np
import pytest

from jaxslots.metrics.separation import si_snr


def test_si_snr_is_the_ratio_of_a_least_squares_fit_to_its_error():
    rng = np.random.default_rng(0)
    true, noise = rng.normal(size=(2, 5, 1000))
    found = true + noise * np.geomspace(0.01, 10, 5)[:, None]
    for row, other, score in zip(true, found, si_snr(true, 1e-4 * found + 3), strict=True):
        slope, intercept = np.polyfit(row, other, 1)
        assert score == pytest.approx(
            10 * np.log10((slope * row).var() / (other - slope * row - intercept).var()), abs=0.01
        )
    np.testing.assert_allclose(si_snr(jnp.asarray(true), jnp.asarray(found)), si_snr(true, found), atol=0.01)


def test_silence_and_perfection_have_finite_scores():
    sound = np.random.default_rng(0).normal(size=100).astype("f")
    assert si_snr(sound, sound) == pytest.approx(80, abs=0.1)
    assert si_snr(0 * sound, sound) == si_snr(sound, 0 * sound) == pytest.approx(-80, abs=0.1)
