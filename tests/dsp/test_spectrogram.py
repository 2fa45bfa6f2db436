import jax
import librosa
import numpy as np
import pytest
import scipy.signal

from jaxslots.dsp.spectrogram import istft, power_stft, stft
from jaxslots.music.bank import MEL
from tests.helpers import bank_notes


@pytest.mark.parametrize(("fft_size", "hop", "length"), [(1024, 512, 5000), (512, 125, 3001), (64, 100, 777)])
def test_stft_equals_librosa(fft_size, hop, length):
    samples = np.random.default_rng(0).normal(size=(2, length)).astype(np.float32)
    expected = np.abs(librosa.stft(samples, n_fft=fft_size, hop_length=hop, pad_mode="reflect")) ** 2
    np.testing.assert_allclose(
        jax.jit(power_stft, static_argnums=(1, 2))(samples, fft_size, hop),
        expected.swapaxes(1, 2),
        rtol=1e-3,
        atol=1e-3,
    )


def test_front_end_equals_librosa():
    chord = bank_notes(("piano", 40), ("violin", 67), ("flute", 96)).sum(0)
    sounds = np.stack([chord, 1e-3 * chord, np.random.default_rng(0).normal(size=len(chord)), 0 * chord])
    for samples, ours in zip(sounds, MEL(sounds.astype(np.float32)), strict=True):
        power = librosa.feature.melspectrogram(
            y=samples,
            sr=16000,
            n_fft=1024,
            hop_length=512,
            n_mels=128,
            htk=True,
            norm=None,
            pad_mode="reflect",
        )
        np.testing.assert_allclose(ours, librosa.power_to_db(power[:, :32], top_db=80), atol=0.01)


def test_the_mel_power_of_sinusoids_is_that_of_their_samples():
    hertz = np.array([220.0, 1234.5, 7000.0])
    samples = np.sin(2 * np.pi * hertz[:, None] * np.arange(MEL.samples) / MEL.rate) * 4 / MEL.fft_size
    expected = np.abs(librosa.stft(samples, n_fft=MEL.fft_size)[..., 10]) ** 2 @ MEL.filters
    np.testing.assert_allclose(MEL.of_sinusoids(hertz), expected, atol=0.005)
    assert not MEL.of_sinusoids(np.array([8001.0])).any()


def test_istft_is_librosas():
    rng = np.random.default_rng(0)
    masked = librosa.stft(rng.normal(size=(2, 3000)), n_fft=1024, hop_length=160).mT * rng.random((19, 513))
    expected = librosa.istft(masked.swapaxes(1, 2), hop_length=160, length=3000)
    np.testing.assert_allclose(
        jax.jit(istft, static_argnums=(1, 2))(masked.astype(np.complex64), 160, 3000), expected, atol=1e-5
    )


def test_frames_that_are_not_centred_and_have_a_short_window_are_scipys():
    samples = np.random.default_rng(0).normal(size=(2, 999)).astype(np.float32)
    *_, expected = scipy.signal.stft(samples, nperseg=100, noverlap=70, nfft=128, boundary=None, padded=False)
    found = stft(samples, 128, 30, window=100, centred=False)
    np.testing.assert_allclose(found, 50 * expected.swapaxes(1, 2), atol=1e-4)
