"""`vocals`, alone and inside `band`. The singer is one that it never trained on."""

import types

import mir_eval
import numpy as np
import pytest
import soundfile

import jaxslots
from jaxslots.data.singing import pitch_curves
from jaxslots.data.songs.song import PITCH_HOP, Song
from jaxslots.dsp import acoustics
from jaxslots.inference.mono import read_mono
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.metrics.separation import sdr
from jaxslots.models import loading
from jaxslots.models.vocals import scores
from jaxslots.music.instruments import NO_INSTRUMENT, VOICE
from jaxslots.music.names import pitch_hertz
from jaxslots.music.parts import read_parts
from jaxslots.training.config import override
from tests.helpers import shipped

pytestmark = pytest.mark.usefixtures("loaded_once")

LENGTH = 7 * RATE


@pytest.fixture
def tracks(outside_data):
    folder = outside_data("mir-1k") / "tammy_1"
    voice, backing = (audio_io.read(folder / f"{name}.opus").mono(RATE) for name in ("voice", "backing"))
    pitch = pitch_curves.read(folder / "voice.f0.csv", len(voice))[: -(-LENGTH // PITCH_HOP)]
    voice, backing = voice[:LENGTH], backing[:LENGTH]
    return types.SimpleNamespace(voice=voice, backing=backing * (voice.std() / backing.std()), pitch=pitch)


@pytest.fixture(scope="module")
def instrumental():
    return audio_io.read(jaxslots.example("song")).mono(RATE)[:LENGTH]


def test_band_finds_a_singer_unasked_and_gives_her_stem_and_melody(tracks):
    band, song = shipped("band"), (tracks.voice + tracks.backing, RATE)
    stems = band.separate(song)
    assert sdr(tracks.voice, stems["voice"]) > 8 and len(stems) > 2
    np.testing.assert_allclose(sum(stems.values()), song[0], atol=1e-5)
    np.testing.assert_allclose(stems["voice"], shipped("vocals").separate(song)["voice"], atol=1e-5)
    notes = band.transcribe(song)._table
    sung = notes[notes["instrument"] == VOICE]
    found = scores.note_pitches(sung, len(tracks.pitch))
    assert scores.frame_accuracy(tracks.pitch, found) > 0.8 and 5 < len(sung) < 40 and len(notes) > len(sung)
    times = np.arange(len(found)) * PITCH_HOP / RATE
    curves = [its for pitch in (tracks.pitch, found) for its in (times, pitch_hertz(pitch) * (pitch > 0))]
    reference = mir_eval.melody.evaluate(*curves, cent_tolerance=100)["Overall Accuracy"]
    assert scores.frame_accuracy(tracks.pitch, found) == pytest.approx(reference, abs=0.005)


@pytest.mark.parametrize(("singer", "semitones"), [("tammy_1", 26), ("fdps_1", -19)])
def test_notes_beyond_the_networks_range_are_written(outside_data, singer, semitones):
    folder, speed = outside_data("mir-1k") / singer, 2 ** (semitones / 12)
    voice = audio_io.read(folder / "voice.opus").mono(RATE)
    sound = audio_io.resample(voice, RATE * speed, RATE)[: 2 * LENGTH]
    true = pitch_curves.read(folder / "voice.f0.csv", len(voice))[
        (np.arange(len(sound) // PITCH_HOP) * speed).astype(int)
    ]
    found = shipped("vocals").find_singer(read_mono((sound, RATE), RATE))
    beyond = np.flatnonzero((true > 0) & (np.abs(true + semitones - 62) > 24.5))
    assert (
        len(beyond) > 50 and scores.frame_accuracy(true[beyond] + semitones, found.melody()[0][beyond]) > 0.5
    )
    assert np.abs(found.notes(440)[0]["pitch"].astype(int) - 62).max() > 24


def test_karaoke_takes_speech_out_of_a_band(cli, outside_data, instrumental, tmp_path):
    speech = audio_io.read(next(outside_data("speechocean").glob("*/*.opus"))).mono(RATE)[:LENGTH]
    voice, music = (
        np.outer(audio_io.resample(0.05 * x / x.std(), RATE, 44100), [1, 1]) for x in (speech, instrumental)
    )
    soundfile.write(tmp_path / "song.wav", voice + music * [1, 0.8], 44100, "FLOAT")
    for options, rest in (("--instruments", "vocals"), "residual"), (("--preset", "karaoke"), "backing"):
        cli("separate", tmp_path / "song.wav", "-o", tmp_path / rest, *options)
        found, left = (soundfile.read(tmp_path / rest / f"song/{name}.wav")[0] for name in ("voice", rest))
        assert sdr(voice, found) > 9 and (left * voice).sum() < 0.15 * (voice**2).sum()


def test_an_unasked_singer_goes_to_the_residual_and_not_into_the_bass(tracks, instrumental):
    song = tracks.voice + instrumental * tracks.voice.std() / instrumental.std()
    stems = shipped("band").separate(song, RATE, instruments="bass")
    in_bass, in_residual = (stem @ tracks.voice / (tracks.voice @ tracks.voice) for stem in stems.values())
    assert abs(in_bass) < 0.02 and in_residual > 0.98


def test_a_singer_alone_has_no_band_and_a_band_alone_no_singer(tracks, instrumental):
    band, noise = shipped("band"), acoustics.random_noise(np.random.default_rng(0), RATE, LENGTH)
    assert list(band.recognize(tracks.voice, RATE)) == ["voice"]
    for sound in (instrumental, tracks.backing, noise):
        assert "voice" not in band.recognize(sound, RATE)


@pytest.mark.parametrize(("shape", "rate"), [((1,), 16000), ((3000, 2), 8000), ((50_000, 6), 96000)])
def test_stems_have_the_inputs_shape_and_sum_to_it(shape, rate):
    sound = np.random.default_rng(0).normal(0.1, 0.1, shape).astype(np.float32)
    stems = shipped("vocals").separate(sound, rate)
    assert list(stems) == ["voice", "backing"]
    np.testing.assert_allclose(sum(stems.values()), sound, atol=1e-6)
    assert shipped("vocals").transcribe(0 * sound, rate).notes == ()


def test_the_commands_take_the_model_alone(cli, tracks, tmp_path):
    soundfile.write(path := tmp_path / "a.wav", tracks.voice + tracks.backing, RATE, "FLOAT")
    arguments = (path, "-o", tmp_path / "out", "--model", "vocals")
    assert "voice, backing" in cli("separate", *arguments)
    cli("transcribe", *arguments, "--bends", "--no-png")
    (part,) = read_parts(tmp_path / "out/a.mid")
    assert part.instrument == VOICE and part.bends[:, 1].any()
    assert "takes no --preset" in cli.error("separate", *arguments, "--preset", "four")
    assert "takes no --instruments" in cli.error("transcribe", *arguments, "--instruments", "bass")


@pytest.mark.parametrize(
    ("name", "cause"), [("gs://a/b", "shipped model or a local"), ("chords", "not a model of the")]
)
def test_stored_weights_can_name_only_a_local_model_of_voices(name, cause):
    band = shipped("band")
    model = loading.make_model(override(band.config, {"eval.vocals": name}), band.variables, None)
    with pytest.raises(jaxslots.JaxslotsError, match=cause):
        model.separate(np.zeros(RATE), RATE)


def test_evaluation_scores_sung_songs_and_counts_instrumentals(tracks, instrumental):
    class Songs(list):
        read = list.__getitem__

    sung = Song("sung/a", {VOICE: tracks.voice, NO_INSTRUMENT: 9 * tracks.backing}, None, pitch=tracks.pitch)
    found = scores.of_voice(
        shipped("vocals"), Songs([sung, Song("rendered/b", {0: instrumental}, None)]), "test", 0
    )
    assert (found["songs"], found["instrumentals"], found["voice_found"], found["false_voice"]) == (
        1,
        1,
        1,
        0,
    )
    assert found["sdr"] > 8 and found["pitch_accuracy"] > 0.8
