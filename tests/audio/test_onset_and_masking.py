import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxslots.audio.masking import masked_blocks
from jaxslots.dsp.onset import find_onset
from jaxslots.io.audio import Audio

RATE = 16000


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 2 * RATE), st.floats(1e-6, 10), st.floats(40, 3000), st.floats(0, 0.02), st.floats(0, 8)
)
def test_onset_at_any_place_level_and_pitch(start, level, hertz, noise, decay):
    seconds = np.arange(RATE) / RATE
    sound = np.pad(np.sin(2 * np.pi * hertz * seconds) * np.exp(-decay * seconds), (start, RATE))
    sound += noise * np.random.default_rng(0).normal(size=len(sound))
    assert abs(find_onset(level * sound, RATE) - start) < 0.02 * RATE


def apply_masks(audio, shares, seconds):
    return np.concatenate(list(masked_blocks(audio, shares, seconds, seconds / 4)), 1)


def test_a_click_is_not_an_onset():
    sound = np.pad(0.1 * np.sin(np.arange(RATE) / 5), (RATE, 0))
    sound[2000:2100] = 1
    assert find_onset(sound, RATE) == pytest.approx(RATE, abs=200)


@pytest.mark.parametrize("length", [1, 100, 40_001])
def test_parts_sum_to_the_recording(length):
    rng = np.random.default_rng(0)
    audio = Audio(rng.normal(size=(length, 3)).astype(np.float32), 11025)

    def shares(hertz, seconds):
        share = rng.random((len(hertz), len(seconds)))
        return np.stack([share, 1 - share])

    np.testing.assert_allclose(apply_masks(audio, shares, 0.03).sum(0), audio.samples, atol=1e-5)


def test_masks_land_at_their_time_and_frequency():
    seconds = np.arange(4 * RATE) / RATE
    low, high = np.sin(2 * np.pi * 300 * seconds), np.sin(2 * np.pi * 3000 * seconds)
    audio = Audio((low + high)[:, None], RATE)
    part = apply_masks(audio, lambda hertz, times: np.outer(hertz < 1000, times > 2.5)[None], 0.032)[0, :, 0]
    settled = (np.abs(seconds - 2.5) > 0.03) & (seconds < 3.9)
    np.testing.assert_allclose(part[settled], (low * (seconds > 2.5))[settled], atol=1e-3)
