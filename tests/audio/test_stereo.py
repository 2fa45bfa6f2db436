"""The downmix that keeps what is out of phase, and masks that know left from right."""

import numpy as np
import pytest

from jaxslots.audio.masking import masked_blocks
from jaxslots.inference.mono import read_mono
from jaxslots.io.audio import Audio
from jaxslots.metrics.separation import sdr

RATE = 8000
SECONDS = np.arange(4 * RATE) / RATE
NOISES = np.random.default_rng(0).normal(size=(3, len(SECONDS)))


def split(samples, masks, **options):
    audio = Audio(samples.astype(np.float32), RATE)
    return np.concatenate(list(masked_blocks(audio, masks, 0.064, 0.016, **options)), 1)


def swell(seconds):
    """The first source's share of the power."""
    return 0.5 + 0.45 * np.sin(9 * seconds)


def swelling(hertz, seconds):
    return np.outer(np.ones_like(hertz), swell(seconds))[None]


def test_the_downmix_keeps_a_sound_that_is_out_of_phase_and_leaves_others_alone():
    seconds = np.arange(20 * RATE) / RATE
    low, high = np.sin(2 * np.pi * 110 * seconds), np.sin(2 * np.pi * 440 * seconds)
    mono = read_mono((np.c_[low + high, low - high], RATE), RATE, keep_side=True)[:]
    np.testing.assert_allclose(mono[600:-600], (low - np.cos(2 * np.pi * 440 * seconds))[600:-600], atol=0.01)
    for samples in (np.c_[low, low], np.c_[low + high, low], np.c_[low, -low], NOISES[:2].T, NOISES.T, low):
        plain, kept = (read_mono((samples, RATE), RATE, keep_side=its)[:] for its in (False, True))
        np.testing.assert_array_equal(plain, kept)


@pytest.mark.parametrize("level", [1e-12, 1, 1e25])
def test_a_panned_source_stays_where_it_is(level):
    first = np.outer(NOISES[0] * swell(SECONDS) ** 0.5, [2, 0])
    mixture = first + np.outer(NOISES[1] * (1 - swell(SECONDS)) ** 0.5, [1, 1])
    plain, spatial = (split(level * mixture, swelling, spatial=its)[0] / level for its in (False, True))
    assert sdr(first, spatial) > sdr(first, plain) + 6
    assert spatial[:, 1].std() < 0.05 * spatial[:, 0].std()


@pytest.mark.parametrize("phase", [1, np.exp(0.7j)])
@pytest.mark.parametrize("gains", [[1], [1, 1], [1, -0.3], [0, 1], [0, 0], [1, 1, 0.5]])
def test_sources_in_one_place_get_just_their_masks(gains, phase):
    def masks(hertz, seconds):
        return phase * swelling(hertz, seconds)

    mixture = np.outer(NOISES[0], gains)
    np.testing.assert_allclose(split(mixture, masks, spatial=True), split(mixture, masks), atol=0.04)


def test_a_complex_mask_turns_the_phase():
    turned = split(np.cos(900 * SECONDS)[:, None], lambda *axes: np.full((1, *map(len, axes)), -1j))
    np.testing.assert_allclose(turned[0, 600:-600, 0], np.sin(900 * SECONDS)[600:-600], atol=1e-3)


@pytest.mark.parametrize("spatial", [False, True])
def test_groups_are_sums_of_parts_and_all_sum_to_the_recording(spatial):
    def masks(hertz, seconds):
        first = swelling(hertz, seconds)[0]
        return np.stack([first, (1 - first) * (hertz < 900)[:, None], (1 - first) * (hertz >= 900)[:, None]])

    mixture = NOISES[:2].T + np.outer(NOISES[2] * swell(SECONDS), [3, 1])
    parts = split(mixture, masks, spatial=spatial)
    np.testing.assert_allclose(parts.sum(0), mixture, atol=1e-4)
    groups = split(mixture, masks, spatial=spatial, groups=[[2, 0], []])
    np.testing.assert_allclose(groups, [parts[0] + parts[2], 0 * mixture], atol=1e-4)
