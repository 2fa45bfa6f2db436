import librosa
import numpy as np
import pytest

from jaxslots.dsp import filterbanks
from jaxslots.dsp.spectrogram import hann


@pytest.mark.parametrize(
    ("rate", "size", "bands"), [(16000, 1024, 128), (16000, 2048, 229), (44100, 4096, 256)]
)
def test_mel_filters_are_librosas(rate, size, bands):
    expected = librosa.filters.mel(sr=rate, n_fft=size, n_mels=bands, htk=True, norm=None)
    np.testing.assert_allclose(filterbanks.mel_filters(rate, size, bands), expected.T, atol=1e-6)


def test_triangles_interpolate_and_hold_the_ends():
    found = filterbanks.triangles(np.array([-1, 0.25, 2, 9]), np.array([0, 1, 5])) @ [8, 4, 20]
    np.testing.assert_allclose(found, [8, 7, 8, 20])
    np.testing.assert_allclose(filterbanks.even_triangles(5, 3) @ [0, 2, 10], [0, 1, 2, 6, 10])


def test_a_pitch_filter_reaches_its_semitones_and_at_least_a_bin():
    low, high = filterbanks.pitch_filters(16000, 1600, np.array([33.0, 2000]), 1).T
    np.testing.assert_allclose(low[2:6], [0, 0.7, 0.3, 0], atol=1e-9)
    assert 10 * np.flatnonzero(high)[-1] == pytest.approx(
        librosa.midi_to_hz(librosa.hz_to_midi(2000) + 1), abs=10
    )
    assert high[200] == 1


def test_a_sinusoid_comes_out_as_its_mean_square():
    sound = 3 * np.sin(2 * np.pi * 100 * np.arange(1600) / 16000)
    power = np.abs(np.fft.rfft(sound * hann(1600))) ** 2
    assert power @ filterbanks.sinusoid_filters(16000, 1600, np.array([100.0]), 1) == pytest.approx([4.5])
