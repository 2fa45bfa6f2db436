import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxslots.inference.onset import find_onset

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


def test_a_click_is_not_an_onset():
    sound = np.pad(0.1 * np.sin(np.arange(RATE) / 5), (RATE, 0))
    sound[2000:2100] = 1
    assert find_onset(sound, RATE) == pytest.approx(RATE, abs=200)
