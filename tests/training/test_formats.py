"""What earlier releases stored still opens, and still means the same."""

import functools
import json
import tarfile
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import traverse_util

import jaxslots
from jaxslots.data.annotated.transcribed import Transcribed
from jaxslots.models.analysis import networks as analysis_networks
from jaxslots.models.demix import networks as demix_networks
from jaxslots.models.musicslots.base import Chord
from jaxslots.models.piano import networks as piano_networks
from jaxslots.music.bank import MEL, NoteBank
from jaxslots.training.workdir import Workdir
from tests.helpers import logged, make_task
from tests.training.test_stages import Climb, weights

FIXTURES = Path(__file__).parents[1] / "fixtures"


def output(model, db):
    if hasattr(model, "decompose_spectrograms"):
        return model.decompose_spectrograms(db).mean(-1)
    result = jax.jit(model.network.apply)(model.variables, Chord(db), jax.random.key(0)[None])
    return np.asarray(result[0])  # The autoencoder's mean, or the classifier's logits.


def unpack(path, folder):
    with tarfile.open(path) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Debian 12's 3.11.2 has none.
        archive.extractall(folder)
    return folder


@pytest.fixture(params=sorted(FIXTURES.glob("format-*.tar.gz")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return unpack(request.param, tmp_path)


@pytest.mark.parametrize("name", ["attention", "broadcast", "pursuit", "harmonic", "vae", "supervised"])
def test_exports_give_their_old_outputs(stored, name):
    expected = np.load(stored / "expected.npz")
    found = output(jaxslots.load(stored / f"{name}.safetensors"), expected["db"])
    np.testing.assert_allclose(found, expected[name], rtol=1e-3, atol=1e-2)


def test_a_work_directory_loads_and_resumes_though_keys_are_added(stored):
    workdir, expected = stored / "workdir", np.load(stored / "expected.npz")
    settings = json.loads((workdir / "config.json").read_text())
    del settings["remat"], settings["model"]["softmax_over"]
    (workdir / "config.json").write_text(json.dumps(settings))
    model = jaxslots.load(workdir)
    np.testing.assert_allclose(output(model, expected["db"]), expected["attention"], atol=1e-2)
    jaxslots.train(jaxslots.get_config(model.config, {"steps": 3}), workdir)
    assert [row["step"] for row in logged(workdir)] == [1, 2, 3]


def test_a_run_of_version_1_with_optax_amsgrad_and_no_data_fingerprint_resumes(tmp_path):
    workdir = unpack(FIXTURES / "workdir-1.tar.gz", tmp_path) / "run"
    model = jaxslots.train(jaxslots.get_config(jaxslots.load(workdir).config, {"steps": 6}), workdir)
    # Its largest second moment is 1, whose bias PyTorch's rule now corrects.
    expected = 0.4 + sum(0.1 * (1 - 0.999**step) ** 0.5 for step in (5, 6))
    assert model.config.task == Climb.name and weights(model) == [expected] * 2
    stored = json.loads((workdir / "config.json").read_text())
    assert (stored["format_version"], len(stored["data_fingerprint"])) == (2, 16) and "revised" not in stored


def test_a_run_of_version_1_resumes_on_its_songs_whatever_transcribed_them(tmp_path):
    old = {"format_version": 1, "task": "analysis", "data_fingerprint": "a" * 16 + "b" * 16}
    (tmp_path / "checkpoints" / "1").mkdir(parents=True)
    (tmp_path / "config.json").write_text(json.dumps(old))
    config = jaxslots.get_config("analysis:tiny")
    with pytest.raises(jaxslots.JaxslotsError, match="other data"):
        Workdir(tmp_path).record(config, "c" * 16 + "b" * 16)
    Workdir(tmp_path).record(config, "a" * 16 + "c" * 16)
    with pytest.raises(jaxslots.JaxslotsError, match="other data"):
        Workdir(tmp_path).record(config, "a" * 16 + "d" * 16)


def test_prepared_data_and_banks_open_without_a_rebuild(stored, capsys):
    examples = make_task("musicslots:tiny", data__dir=stored / "data").examples("test")
    assert "Building" not in capsys.readouterr().err
    assert [e["notes"].tolist() for e in examples] == [
        e["notes"].tolist() for e in make_task("musicslots:tiny").examples("test")
    ]
    bank = NoteBank.load(stored / "bank")
    np.testing.assert_allclose(
        MEL(bank.waveforms.sum(0))[None], np.load(stored / "expected.npz")["db"], atol=0.05
    )


def test_a_newer_format_asks_for_an_upgrade(stored):
    file = stored / "workdir" / "config.json"
    file.write_text(json.dumps({**json.loads(file.read_text()), "format_version": 999}))
    with pytest.raises(jaxslots.JaxslotsError, match="upgrade"):
        jaxslots.load(stored / "workdir")


@pytest.fixture(params=sorted(FIXTURES.glob("songs-*.tar.gz")), ids=lambda path: path.name)
def stored_songs(request, tmp_path):
    return unpack(request.param, tmp_path)


def test_prepared_songs_open_without_a_rebuild(stored_songs, capsys):
    task = make_task(
        "jointist:tiny",
        data__name="own_songs",
        data__path=stored_songs / "own",
        data__dir=stored_songs / "data",
    )
    song, expected = task.songs("train").read(0), np.load(stored_songs / "expected.npz")
    assert "Building" not in capsys.readouterr().err
    np.testing.assert_array_equal(song.mixture, expected["mixture"])
    np.testing.assert_array_equal(song.notes, expected["notes"])


def test_jointist_exports_give_their_old_outputs(stored_songs):
    expected = np.load(stored_songs / "expected.npz")
    stems = jaxslots.load(stored_songs / "harmonic.safetensors").separate(
        expected["mixture"], 16000, instruments="bass,flute,drums"
    )
    np.testing.assert_allclose(list(stems.values()), expected["stems"], atol=2e-3)
    # The paper's networks are too large to keep, and their twins hold their meaning.
    shapes = jax.eval_shape(make_task("jointist:paper", model__modules="RTS").init, jax.random.key(0))
    found = {name: list(array.shape) for name, array in traverse_util.flatten_dict(shapes, sep="/").items()}
    assert found == json.loads((stored_songs / "paper.json").read_text())


@pytest.mark.parametrize("archive", sorted(FIXTURES.glob("singing-*.tar.gz")), ids=lambda path: path.name)
def test_prepared_singing_opens_and_a_vocals_export_gives_its_old_output(archive, tmp_path, capsys):
    expected = np.load(unpack(archive, tmp_path) / "expected.npz")
    folders = {"data__path": tmp_path / "own", "data__dir": tmp_path / "data"}
    task = make_task("vocals:tiny", data__name="sung_songs", data__held_out=(0, 0), **folders)
    song = task.open("train").songs.read(0)
    assert "Building" not in capsys.readouterr().err
    np.testing.assert_array_equal(song.mixture, expected["mixture"])
    np.testing.assert_array_equal(song.pitch, expected["pitch"])
    stems = jaxslots.load(tmp_path / "vocals.safetensors").separate(song.mixture, 16000)
    np.testing.assert_allclose(stems["voice"], expected["voice"], atol=2e-3)


@pytest.fixture(params=sorted(FIXTURES.glob("speech-*.tar.gz")), ids=lambda path: path.name)
def stored_speech(request, tmp_path):
    return unpack(request.param, tmp_path)


def test_prepared_speech_opens_without_a_rebuild(stored_speech, capsys):
    own, data = stored_speech / "own", stored_speech / "data"
    task = make_task("audioslots:tiny", data__name="speakers", data__path=own, data__dir=data)
    np.testing.assert_allclose(
        task.mixtures("train")[0].voices, np.load(stored_speech / "expected.npz")["voices"], atol=1e-7
    )
    assert "Building" not in capsys.readouterr().err


@pytest.mark.parametrize("name", ["fast", "paper"])
def test_audioslots_exports_give_their_old_outputs(stored_speech, name, unoptimised):
    expected = np.load(stored_speech / "expected.npz")
    stems = jaxslots.load(stored_speech / f"{name}.safetensors").separate(expected["voices"].sum(0), 16000)
    error = stems["speaker_1"] - expected[name]
    # The release joined chunks as waveforms, each without its mean, and these chunks are so short that ends matter.
    assert error[400:800].std() < 2e-4 and error.std() < 0.1 * expected[name].std()


@pytest.fixture(params=sorted(FIXTURES.glob("piano-*.tar.gz")), ids=lambda path: path.name)
def stored_piano(request, tmp_path):
    return unpack(request.param, tmp_path)


def piano_output(model, sound):
    if model.config.task == "piano":
        predict = jax.jit(functools.partial(piano_networks.predict, model.network))
        return np.stack(predict(model.variables, sound[None, :8192])[0]).mean(2)
    samples = 16 * 512 + 2 * model.front.overhang
    denoise = jax.jit(functools.partial(demix_networks.denoise, model.network))
    return np.asarray(denoise(model.variables, np.resize(sound, (1, samples)))[0]).mean(1)


def test_prepared_piano_opens_without_a_rebuild(stored_piano, capsys):
    own, data = stored_piano / "own", stored_piano / "data"
    piece = (
        make_task("piano:tiny", data__name="own_piano", data__path=own, data__dir=data)
        .pieces("train")
        .read(0)
    )
    assert "Building" not in capsys.readouterr().err
    for name in ("sound", "pedalled", "keys"):
        np.testing.assert_array_equal(getattr(piece, name), np.load(stored_piano / "expected.npz")[name])


@pytest.mark.parametrize("name", ["piano", "fast", "paper"])
def test_piano_exports_give_their_old_outputs(stored_piano, name, unoptimised):
    expected = np.load(stored_piano / "expected.npz")
    found = piano_output(jaxslots.load(stored_piano / f"{name}.safetensors"), expected["sound"])
    np.testing.assert_allclose(found, expected[name], rtol=1e-3, atol=1e-3 * expected[name].std())


@pytest.fixture(params=sorted(FIXTURES.glob("analysis-*.tar.gz")), ids=lambda path: path.name)
def stored_analysis(request, tmp_path):
    return unpack(request.param, tmp_path)


def test_annotated_songs_and_their_notes_open_without_a_rebuild(stored_analysis, capsys):
    data = {"data__path": stored_analysis / "own", "data__dir": stored_analysis / "data"}
    task = make_task(
        "analysis:tiny", model__input="hybrid", data__name="annotated_audio", data__held_out=(0, 0), **data
    )
    builder, expected = task.builder("train"), np.load(stored_analysis / "expected.npz")
    np.testing.assert_array_equal(builder.songs.read(0).mixture, expected["mixture"])
    # They are of the first `band`, and are not taken for those of today's.
    first_band = "ff240aeaf085f7ca"
    assert task.transcriber.digest != first_band
    notes = Transcribed(stored_analysis / "data", builder, None, first_band).notes
    np.testing.assert_array_equal(notes[0], expected["notes"])
    labels = builder.annotations[0]
    assert labels.beats == ((0.1, 1), (0.5, 2), (0.9, 3)) and labels.chords[1] == (0.5, 1, "A:min7")
    assert labels.main_key() == "C:maj" and labels.tags == ("drums",)
    assert "Building" not in capsys.readouterr().err


@pytest.mark.parametrize("name", ["fast", "spectnt", "tagger"])
def test_analysis_exports_give_their_old_outputs(stored_analysis, name, unoptimised):
    expected = np.load(stored_analysis / "expected.npz")
    model = jaxslots.load(stored_analysis / f"{name}.safetensors")
    form = model.format
    inputs = {
        "sound": np.resize(expected["mixture"], form.samples),
        **form.rolls(jax.device_put(form.events(expected["notes"]))),
    }
    predict = jax.jit(functools.partial(analysis_networks.predict, model.network))
    logits, _ = predict(model.variables, jax.tree.map(lambda array: array[None], inputs))
    np.testing.assert_allclose(np.concatenate(jax.tree.leaves(logits), axis=None), expected[name], atol=2e-3)
