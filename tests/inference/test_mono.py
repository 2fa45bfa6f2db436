import numpy as np
import pytest
import scipy.signal

from jaxslots.inference.levels import measure_levels
from jaxslots.inference.mono import read_mono

RATE = 8000
NOISES = np.random.default_rng(0).normal(size=(3, 4 * RATE))


def test_the_downmix_keeps_a_sound_that_is_out_of_phase_and_leaves_others_alone():
    seconds = np.arange(20 * RATE) / RATE
    low, high = np.sin(2 * np.pi * 110 * seconds), np.sin(2 * np.pi * 440 * seconds)
    mono = read_mono((np.c_[low + high, low - high], RATE), RATE, keep_side=True)[:]
    np.testing.assert_allclose(mono[600:-600], (low - np.cos(2 * np.pi * 440 * seconds))[600:-600], atol=0.01)
    for samples in (np.c_[low, low], np.c_[low + high, low], np.c_[low, -low], NOISES[:2].T, NOISES.T, low):
        plain, kept = (read_mono((samples, RATE), RATE, keep_side=its)[:] for its in (False, True))
        np.testing.assert_array_equal(plain, kept)


@pytest.mark.parametrize("gains", [[1], [1, 0.5], [2, -1.9], [1, 0, 0.5, 1, 1, 0]])
@pytest.mark.parametrize("level", [1e-20, 1, 1e25])
def test_it_is_the_mean_of_the_channels_or_the_loudest_at_the_new_rate_without_an_offset(gains, level):
    tone = np.sin(2 * np.pi * 440 * np.arange(44100) / 44100)
    mono = read_mono((level * (np.outer(tone, gains) + 0.4), 44100), 16000)
    expected = scipy.signal.resample_poly(tone, 160, 441) * (np.mean(gains) if min(gains) >= 0 else gains[0])
    np.testing.assert_allclose(mono[200:-200] / level, expected[200:-200], atol=5e-3)
    assert mono.seconds == 1 and mono.rms / level == pytest.approx(expected.std(), rel=1e-2)


def test_a_constant_is_silence():
    assert read_mono((np.full((9000, 2), 0.3), 44100), 16000, keep_side=True).peak == 0


def test_an_offset_that_comes_and_goes_is_not_put_into_the_rests():
    sound = 0.01 * NOISES.T + np.outer(np.arange(4 * RATE) < RATE, [0, 0.3, 0.3]) + [0.2, 0, 0.1]
    offset, peak = measure_levels(sound.astype(np.float32), RATE)
    np.testing.assert_allclose([*offset, peak], [0.2, 0, 0.1, sound.max()], atol=1e-3)
