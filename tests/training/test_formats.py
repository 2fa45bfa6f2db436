"""What earlier releases stored still opens, and still means the same."""

import json
import tarfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxslots
from jaxslots.models.musicslots.network import Chord
from jaxslots.music.bank import MEL, NoteBank
from tests.helpers import logged, make_task

ARCHIVES = sorted((Path(__file__).parents[1] / "fixtures").glob("format-*.tar.gz"))


def output(model, db):
    if hasattr(model, "decompose_spectrograms"):
        return model.decompose_spectrograms(db).mean(-1)
    result = jax.jit(model.task.network.apply)(model.variables, Chord(db), jax.random.key(0)[None])
    return np.asarray(result.mean if isinstance(result, tuple) else result)


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.name)
def stored(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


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
