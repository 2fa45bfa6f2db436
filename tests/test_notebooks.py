import importlib.util
import json
import os
import re
import shlex
import shutil
import sys
import types
import zipfile
from pathlib import Path

import nbformat
import numpy as np
import pytest
import soundfile
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

import jaxslots
from tests.helpers import logged, shipped

FOLDER = Path(__file__).parents[1] / "notebooks"
NAMES = ("chord", "own_model", "song", "voices")


def code_cells(name):
    return [cell for cell in nbformat.read(FOLDER / f"{name}.ipynb", 4).cells if cell.cell_type == "code"]


class Visitor:
    """Fills in a notebook's form fields and runs its cells, in this process and with a stand-in for Colab."""

    def __init__(self, shell):
        self.shell, self.uploads, self.downloads, self.installs = shell, {}, [], []
        self.files = types.SimpleNamespace(upload=lambda: self.uploads, download=self.downloads.append)
        self.after_pip = lambda: None
        shell.register_magic_function(self.pip, "line", "pip")

    def pip(self, line):
        self.installs.append(shlex.split(line))
        self.after_pip()

    def run(self, name, cells=slice(None), **fields):
        """The notebook's variables, and what it showed."""
        unused, shown = set(fields), []
        self.shell.displayhook.write_format_data = lambda data, metadata: shown.append(data)
        for cell in code_cells(name)[cells]:
            source = cell.source
            for field in fields.keys() & re.findall(r"(?m)^(\w+) = .*# @param", source):
                source = re.sub(rf"(?m)^{field} = .*", f"{field} = {fields[field]!r}", source)
                unused.remove(field)
            self.shell.run_cell(source).raise_error()
        assert not unused
        return types.SimpleNamespace(**self.shell.user_ns), shown


@pytest.fixture
def visitor(tmp_path, monkeypatch, unoptimised):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("jaxslots.io.display.PLAYER_SECONDS", 1.0)
    monkeypatch.setattr(jaxslots, "load", shipped, raising=False)
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # IPython replaces it.
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    visitor = Visitor(shell)
    monkeypatch.setitem(sys.modules, "google.colab", types.SimpleNamespace(files=visitor.files))
    yield visitor
    shell.cleanup()
    InteractiveShell.clear_instance()


def players(shown):
    return [data["text/html"].count("<audio") for data in shown if "text/html" in data]


def test_they_are_valid_hold_no_outputs_and_install_alike():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == list(NAMES)
    for name in NAMES:
        nbformat.validate(json.loads((FOLDER / f"{name}.ipynb").read_text()))
        assert not any(cell.outputs or cell.execution_count for cell in code_cells(name))
        assert code_cells(name)[0].source == code_cells(NAMES[0])[0].source


@pytest.fixture
def packages(visitor, monkeypatch, tmp_path):
    """Which of the packages that the first cell looks for are there: jaxslots, once pip has run. There is no GPU."""
    present, find = set(), importlib.util.find_spec

    def find_spec(name, *rest):
        if name not in ("jaxslots", "libtpu", "jax_cuda13_plugin"):
            return find(name, *rest)
        return find("jaxslots") if name in present else None

    monkeypatch.setattr(importlib.util, "find_spec", find_spec)
    monkeypatch.setenv("PATH", str(tmp_path))
    visitor.after_pip = lambda: present.add("jaxslots")
    return present


def test_the_first_cell_installs_only_what_the_visitor_names(visitor, packages, tmp_path):
    def installed(source):
        packages.clear()
        visitor.run("chord", slice(1), SOURCE=source)
        return visitor.installs.pop()[-1]

    packages.add("jaxslots")
    visitor.run("chord", slice(1), SOURCE="file:///repo")
    assert not visitor.installs
    assert installed("file:///repo") == installed("git+file:///repo") == "git+file:///repo"
    with pytest.raises(ValueError, match="Set SOURCE"):
        installed("jaxslots")
    with pytest.raises(ValueError, match="No file"):
        installed("")
    visitor.uploads["my own.whl"] = b"wheel"
    assert (
        installed("") == str(tmp_path / "my own.whl") and (tmp_path / "my own.whl").read_bytes() == b"wheel"
    )


@pytest.mark.parametrize(
    ("driver_status", "package", "extras"),
    [
        (9, "", []),
        (0, "", ["jax[cuda12]"]),
        (0, "jax_cuda13_plugin", ["jax[cuda13]"]),
        (9, "libtpu", ["jax[tpu]"]),
    ],
    ids=["cpu", "gpu", "cuda13", "tpu"],
)
def test_the_first_cell_keeps_the_accelerator_and_numpy_and_names_the_device(
    visitor, packages, monkeypatch, tmp_path, capsys, driver_status, package, extras
):
    monkeypatch.setattr(sys, "platform", "linux")
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\nexit {driver_status}\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    packages.add(package)
    visitor.run("chord", slice(1), SOURCE="file:///repo")
    assert visitor.installs == [
        ["install", "--quiet", *extras, f"numpy=={np.__version__}", "git+file:///repo"]
    ]
    said = capsys.readouterr().out
    assert "runs on 1 x cpu" in said and ("found no accelerator" in said) == bool(extras)


def test_the_first_cell_stops_if_pip_fails_or_replaces_what_is_loaded(
    visitor, packages, monkeypatch, tmp_path
):
    (file := tmp_path / "loaded.py").touch()
    monkeypatch.setitem(sys.modules, "loaded.part", types.SimpleNamespace(__file__=str(file)))
    visitor.after_pip = lambda: None
    with pytest.raises(RuntimeError, match="could not install"):
        visitor.run("chord", slice(1), SOURCE="file:///repo")
    visitor.after_pip = lambda: (packages.add("jaxslots"), os.utime(file, (1, 1)))
    with pytest.raises(RuntimeError, match=r"pip replaced loaded\. Restart"):
        visitor.run("chord", slice(1), SOURCE="file:///repo")


@pytest.mark.parametrize("name", NAMES)
def test_an_upload_or_a_path_replaces_the_default(visitor, name):
    Path("mine.wav").write_bytes(b"an earlier upload")
    visitor.uploads["mine.wav"] = b"sound"
    assert Path(visitor.run(name, slice(2), UPLOAD=True)[0].audio).read_bytes() == b"sound"
    assert visitor.run(name, slice(2), AUDIO="other.wav")[0].audio == "other.wav"


def test_chord(tiny_run, visitor):
    shutil.copytree(
        tiny_run, "runs/musicslots-tiny"
    )  # The notebook resumes it, which saves training it twice.
    names, shown = visitor.run("chord", SIZE="tiny")
    found = [(note.instrument, note.pitch) for note in names.result.notes]
    assert found == [("piano", 48), ("violin", 64), ("flute", 79)]
    assert players(shown)[0] == 4 and len(players(shown)) == 2 and any("image/png" in data for data in shown)
    assert Path("out/chord/note-3.wav").exists()


def test_song(visitor):
    sound, rate = soundfile.read(jaxslots.example("song"))
    soundfile.write("two bars.wav", sound[: int(4.25 * rate)], rate)
    names, shown = visitor.run("song", AUDIO="two bars.wav", DOWNLOAD=True)
    assert {"piano", "bass", "drums"} <= set(names.notes.instruments)
    assert names.analysis.tempo == pytest.approx(120, abs=2)
    assert players(shown) == [len(names.notes.instruments) + 1, len(names.stems) + 1, 2]
    with zipfile.ZipFile(*visitor.downloads) as archive:
        assert {"notes.mid", "analysis.json", "bass.wav", "residual.wav"} <= set(archive.namelist())


def test_voices(visitor):
    names, shown = visitor.run("voices")
    assert players(shown) == [4]
    # The high voice has nothing under 130 Hz.
    voices = [soundfile.read(f"out/voices/speaker_{number}.wav")[0] for number in (1, 2)]
    hertz = np.fft.rfftfreq(len(voices[0]), 1 / names.voices.sample_rate)
    high, low = sorted(np.sum(np.abs(np.fft.rfft(voice)[hertz < 130]) ** 2) for voice in voices)
    assert low > 30 * high and 0.5 < voices[0].std() / voices[1].std() < 2


def test_own_model(visitor, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.setattr(plt, "show", plt.close)
    names, shown = visitor.run("own_model", SIZE="tiny")
    assert "image/png" in shown[-1]
    assert logged(Path(names.workdir))[-1]["validation/notes_found"] > 0.2  # Twice what guessing gives.
    assert names.spectra[np.searchsorted(names.seconds, 1.5)].argmax() + names.LOWEST == 84  # The flute's C6.
    model = next(cell.source for cell in code_cells("own_model") if "jaxslots.Task" in cell.source)
    assert len(model.splitlines()) <= 40
