"""The tuning is found where there is one, and nowhere else."""

import numpy as np
import pytest

import jaxslots
from jaxslots.errors import JaxslotsError
from jaxslots.inference.mono import read_mono
from jaxslots.inference.tuning import estimate_tuning, retune
from jaxslots.io import audio as audio_io
from tests.tones import RATE, times, tone


def duet(cents, vibrato=0.0):
    swing = cents / 100 + vibrato * np.sin(35 * times(0.5))
    keys = (55, 57, 59, 60, 62, 64, 66, 67)
    return np.concatenate([tone(key + swing) + tone(key + 8 + swing[::-1]) for key in keys])


def in_cents(hertz):
    return 1200 * np.log2(hertz / 440)


@pytest.mark.parametrize("cents", [-41, -15, 23, 42, 53])
@pytest.mark.parametrize("vibrato", [0, 0.25])
def test_a_known_tuning_is_found(cents, vibrato):
    assert in_cents(estimate_tuning(duet(cents, vibrato), RATE)) == pytest.approx(cents, abs=3)


@pytest.mark.parametrize("vibrato", [0, 0.4, 0.5, 0.7, 1])
def test_what_is_nearly_in_tune_is_left_alone_whatever_its_vibrato(vibrato):
    sound = read_mono((duet(2, vibrato), RATE), RATE)
    assert retune(sound, RATE) == (sound, 440)


def test_what_follows_no_scale_is_at_440():
    noise, stroke = np.random.default_rng(0).normal(size=3 * RATE), times(0.3)
    drum = sum(np.sin(2 * np.pi * hertz * stroke) for hertz in (143, 228, 305, 379)) * np.exp(-12 * stroke)
    speech = audio_io.read(jaxslots.example("voices")).mono(RATE)
    for sound in (0 * noise, noise[:1], noise, np.tile(drum, 20), speech):
        assert estimate_tuning(sound, RATE) == 440


@pytest.mark.parametrize("hertz", [415, 452.3])
def test_retuning_scales_times_and_frequencies_exactly(hertz):
    tuned = retune(read_mono((np.sin(2 * np.pi * hertz * times(20)), RATE), RATE), RATE, hertz)
    assert len(tuned.sound) == pytest.approx(20 * RATE * tuned.stretch, abs=1)
    late = slice(18 * RATE, 18 * RATE + 100)
    np.testing.assert_allclose(tuned.sound[late], np.sin(2 * np.pi * 440 * times(20)[late]), atol=0.01)
    assert len(retune(read_mono((np.ones(1), RATE), RATE), RATE, hertz).sound) == 1


@pytest.mark.parametrize("tuning", [0, -440, 44100, float("nan"), "440", True])
def test_nonsense_is_refused(tuning):
    with pytest.raises(JaxslotsError, match="the tuning of A"):
        retune(read_mono((np.ones(9), RATE), RATE), RATE, tuning)
