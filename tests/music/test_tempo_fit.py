import numpy as np
import pytest
from scipy.interpolate import make_lsq_spline

from jaxslots.music.tempo_fit import fit_tempi


@pytest.mark.parametrize("seed", range(5))
def test_changing_tempi_are_scipys_least_squares_spline(seed):
    beats = np.random.default_rng(seed).uniform(0.4, 0.6, 60).cumsum()
    knots, times = fit_tempi(beats)
    expected = make_lsq_spline(np.arange(60), beats, np.pad(knots, 1, "edge"), k=1).c
    assert len(knots) > 2
    np.testing.assert_allclose(times, expected, atol=1e-9)
