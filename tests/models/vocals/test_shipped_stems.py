"""`stems`, alone and behind the presets. The songs are real, and it never trained on them."""

import jax
import numpy as np
import pytest
import soundfile

import jaxslots
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import FULL_RATE
from jaxslots.metrics.separation import sdr
from jaxslots.models import loading
from jaxslots.models.vocals.stems_networks import HOP
from jaxslots.training.config import override
from tests.helpers import shipped

pytestmark = pytest.mark.usefixtures("loaded_once")

FILES = {"voice": "vocals", "drums": "drums", "bass": "bass", "other": "other"}
SONG, INSTRUMENTAL = "Phre The Eon - Everybody's Falling Apart", "H-owl Project - If I Were A Bell"


def read(folder):
    """Seven seconds of each stem."""
    files = {name: file for name, stem in FILES.items() if (file := folder / f"{stem}.opus").exists()}
    sounds = {name: audio_io.read(file).samples[240_000:576_000] for name, file in files.items()}
    return {name: audio_io.resample(sound, 48_000, FULL_RATE) for name, sound in sounds.items()}


@pytest.fixture
def true(outside_data):
    return read(outside_data("real-stems") / SONG)


def separate(sound, rate=FULL_RATE, **options):
    return shipped("stems").separate(sound, rate, **options)


def treble(sound):
    return np.fft.irfft(
        np.fft.rfft(sound, axis=0) * (np.fft.rfftfreq(len(sound), 1 / FULL_RATE) > 8000)[:, None], axis=0
    )


def test_each_stem_beats_the_best_share_of_the_mix_and_apply_agrees(true):
    mixture, model = sum(true.values()), shipped("stems")
    # `apply` is given the chunk that `separate` makes, since the network's result depends on its context.
    lead = 37 * HOP
    chunk = np.pad(mixture, ((lead, 511 * HOP - lead - len(mixture)), (0, 0)))
    applied = np.asarray(jax.jit(model.apply)(model.variables, chunk[None]))[:, 0, lead:][:, : len(mixture)]
    found = separate(mixture)
    for stems in found.values(), applied:
        np.testing.assert_allclose(sum(stems), mixture, atol=1e-6)
    for (name, sound), its in zip(true.items(), applied, strict=True):
        assert sdr(sound, found[name]) > 2 + sdr(sound, mixture * (sound.var() / mixture.var())), name
        assert sdr(found[name], its) > 25, name
    assert sdr(treble(true["drums"]), treble(found["drums"])) > 4


def test_a_faint_singer_is_found_and_an_instrumental_has_none(true, outside_data):
    band = sum(true.values()) - true["voice"]
    voice = true["voice"] * (band.std() / true["voice"].std() / 4)
    assert sdr(voice, separate(voice + band, preset="karaoke")["voice"]) > 2
    jazz = sum(read(outside_data("real-stems") / INSTRUMENTAL).values())
    assert separate(jazz)["voice"].std() < jazz.std() * 10 ** (-25 / 20)


def test_rate_level_offset_and_odd_channels_do_not_matter(true):
    mixture = sum(true.values())
    voice, alone = separate(mixture)["voice"], separate(mixture[:, 0])["voice"]
    assert sdr(true["voice"][:, 0], alone) > 5
    higher = separate(audio_io.resample(mixture, FULL_RATE, 48_000), 48_000)["voice"]
    assert sdr(voice, audio_io.resample(higher, 48_000, FULL_RATE)) > 20
    assert sdr(voice, 1000 * separate(mixture / 1000 + 0.001)["voice"]) > 30
    assert sdr(voice * [1, -1], separate(mixture * [1, -1])["voice"]) > 40
    for gains in [1, 0], [1, -1], [1, 1]:
        assert sdr(np.outer(alone, gains), separate(np.outer(mixture[:, 0], gains))["voice"]) > 30, gains


@pytest.mark.parametrize(("shape", "rate"), [((1,), 44100), ((3000, 2), 8000), ((20_000, 6), 96000)])
def test_stems_have_the_inputs_shape_and_sum_to_it(shape, rate):
    sound = np.random.default_rng(0).normal(0.1, 0.1, shape).astype(np.float32)
    np.testing.assert_allclose(sum(separate(sound, rate).values()), sound, atol=1e-6)
    assert not np.any([*separate(0 * sound, rate).values()])


def test_the_presets_are_its_stems_whichever_model_is_named(cli, true, tmp_path):
    soundfile.write(song := tmp_path / "song.wav", mixture := sum(true.values()), FULL_RATE, "FLOAT")
    voice = separate(mixture)["voice"]
    for names, options in (
        (["backing", "voice"], ("--preset", "karaoke")),
        (sorted(FILES), ("--model", "stems")),
    ):
        cli("separate", song, "-o", (out := tmp_path / names[0]), *options)
        assert sorted(file.stem for file in (out / "song").iterdir()) == names
        np.testing.assert_allclose(soundfile.read(out / "song/voice.wav")[0], voice, atol=1e-5)
    assert "drums" in cli("separate", song, "-o", tmp_path / "backing", "--model", "stems", "--skip-existing")
    band = shipped("band")
    with pytest.raises(jaxslots.JaxslotsError, match="not a model of the four"):
        loading.make_model(override(band.config, {"eval.stems": "vocals"}), band.variables, None).separate(
            song, preset="four"
        )


def test_evaluation_scores_a_folder_as_separate_does(true, outside_data, tmp_path):
    for song, stems in ("a", true), ("b", read(outside_data("real-stems") / INSTRUMENTAL)):
        (folder := tmp_path / "test" / song).mkdir(parents=True)
        for name, sound in stems.items():
            soundfile.write(folder / f"{name}.wav", sound, FULL_RATE, "FLOAT")
    scores = jaxslots.evaluate(shipped("stems"), overrides={"data.path": str(tmp_path)})
    assert scores["sdr/voice"] == pytest.approx(
        sdr(true["voice"], separate(sum(true.values()))["voice"]), abs=0.05
    )
    assert scores["songs"] == 2 and scores["false_voice_db"] < -25
    assert (
        2 < scores["voice_sdr/-12dB/worst"] < scores["sdr/voice"]
        and abs(scores["bss_sdr"] - scores["sdr"]) < 3
    )
