import numpy as np
import pytest
import soundfile

from jaxslots.data.speech.toy_speakers import toy_voice
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io

TONE = np.sin(np.arange(4000) / 5) / 2


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "AIFF", "OGG", "MP3"])
def test_content_decides_the_format(tmp_path, kind):
    soundfile.write(tmp_path / "sound.raw", TONE, 16000, format=kind)
    audio = audio_io.read(tmp_path / "sound.raw")
    assert audio.rate == 16000
    assert audio.samples.std() == pytest.approx(TONE.std(), rel=0.1)


def test_a_path_may_start_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    soundfile.write(tmp_path / "a.wav", TONE, 16000)
    assert len(audio_io.read("~/a.wav").samples) == len(TONE)


@pytest.mark.parametrize("samples", [(TONE * 2**15).astype(np.int16), (TONE * 128 + 128).astype(np.uint8)])
def test_integers_are_scaled(samples):
    np.testing.assert_allclose(audio_io.read((samples, 8000)).samples[:, 0], TONE, atol=0.01)


def test_mono_survives_opposite_channels_and_loses_its_offset():
    mono = audio_io.read((np.stack([TONE, -TONE], 1) + 0.3, 8000)).mono(8000)
    np.testing.assert_allclose(np.abs(mono), np.abs(TONE), atol=0.01)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (TONE, "a path or"),
        ((TONE, 0), "sample rate"),
        ((TONE, "8000"), "sample rate"),
        ((TONE[:0], 8000), "no samples"),
        ((TONE * np.nan, 8000), "not finite"),
        ((np.zeros((2, 4000)), 8000), "channels"),
        ((np.array(["a"]), 8000), "numbers"),
        ("missing.wav", "No such file"),
        (__file__, "not readable"),
    ],
)
def test_bad_audio_names_its_cause(source, cause):
    with pytest.raises(JaxslotsError, match=cause):
        audio_io.read(source)


@pytest.mark.parametrize(
    ("name", "rate", "options"),
    [
        ("a.mp3", 44100, {"bitrate_mode": "VARIABLE", "compression_level": 0.9}),
        ("a.wav", 8000, {"subtype": "GSM610"}),
    ],
)
def test_files_in_which_seeking_fails_read_the_same_whole_and_streamed(
    tmp_path, monkeypatch, name, rate, options
):
    monkeypatch.setattr(audio_io, "_BLOCK", 5000)
    voice = audio_io.resample(toy_voice(0), 16000, rate)
    soundfile.write(path := tmp_path / name, voice, rate, **options)
    # libsndfile adds a block to a GSM file.
    expected = soundfile.read(path, len(voice), dtype="float32", always_2d=True)[0]
    np.testing.assert_allclose(audio_io.read(path).samples, expected, atol=1e-6)
    np.testing.assert_allclose(np.concatenate(list(audio_io.stream(path)[1])), expected, atol=1e-6)
