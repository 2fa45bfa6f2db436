import mir_eval
import numpy as np
import pytest

from jaxslots.data.singing import pitch_tracking
from jaxslots.io import audio as audio_io
from jaxslots.music.synthesis import waves

RATE = 16000
TIME = np.arange(2 * RATE) / RATE


def vowel(hertz=150, formant=1000):
    partials = hertz * np.arange(1, 4000 // hertz)[:, None]
    levels = 1 / (1 + ((partials - formant) / 300) ** 2)
    return (levels * np.sin(2 * np.pi * partials * TIME)).sum(0).astype(np.float32)


def test_the_pitch_tracker_agrees_with_the_labels_of_mir_1k(outside_data):
    song = outside_data("mir-1k") / "amy_1"
    voice = audio_io.read(song / "voice.opus").mono(RATE)
    true = np.loadtxt(song / "voice.f0.csv", delimiter=",").T
    found = pitch_tracking.track(voice, RATE, 256)
    scores = mir_eval.melody.evaluate(*true, np.arange(len(found)) * 256 / RATE, found)
    assert scores["Overall Accuracy"] > 0.9


def test_noise_and_silence_have_no_pitch():
    for sound in (np.random.default_rng(0).normal(size=RATE), np.zeros(RATE), np.ones(1)):
        assert not pitch_tracking.track(sound.astype(np.float32), RATE, 256).any()


def test_a_compressor_divides_a_step_in_level_by_its_ratio():
    sound = vowel() * np.where(TIME < 1, 1, 0.5).astype(np.float32)
    loud, soft = waves.compressed(sound, RATE, 3, 0.04).reshape(2, -1)[:, 2000:-2000].std(1)
    assert 20 * np.log10(loud / soft) == pytest.approx(2, abs=0.1)
