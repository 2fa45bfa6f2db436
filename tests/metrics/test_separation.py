import importlib.util
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jaxslots.metrics.separation import bss_eval_sdr, si_snr
from tests.conftest import lacking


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


def test_bss_eval_is_musevals():
    if (package := importlib.util.find_spec("museval")) is None:
        lacking("museval is not installed; `make twins` installs it")
    # The package itself needs FFmpeg's command, and its metrics do not.
    bss_eval = runpy.run_path(Path(package.origin).with_name("metrics.py"))["bss_eval"]
    rng = np.random.default_rng(0)
    true = rng.normal(size=(3, 5300, 2)) * rng.uniform(0.1, 1, (3, 53, 1)).repeat(100, 1)
    found = 0.8 * true + 0.2 * np.roll(true, 1, 0) + 0.1 * np.roll(true, 3, 1)
    true[1, 1000:2000] = found[2, 3000:4000] = 0
    windows = bss_eval(true, found, window=1000, hop=1000, filters_len=16)[0]
    assert np.isnan(windows).sum() == 6
    np.testing.assert_allclose(bss_eval_sdr(true, found, 1000), np.nanmedian(windows, 1), atol=1e-6)
