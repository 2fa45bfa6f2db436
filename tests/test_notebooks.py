import importlib.util
import json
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
        shell.register_magic_function(lambda line: self.installs.append(shlex.split(line)), "line", "pip")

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
    monkeypatch.setattr("jaxslots.display.PLAYER_SECONDS", 1.0)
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


def test_the_first_cell_installs_only_what_the_visitor_names(visitor, monkeypatch, tmp_path):
    def installed(source):
        visitor.run("chord", slice(1), SOURCE=source)
        return visitor.installs.pop()[-1] if visitor.installs else None

    assert installed("file:///repo") is None
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: None if name == "jaxslots" else find(name, *rest)
    )
    assert installed("file:///repo") == installed("git+file:///repo") == "git+file:///repo"
    with pytest.raises(ValueError, match="Set SOURCE"):
        installed("jaxslots")
    with pytest.raises(ValueError, match="No file"):
        installed("")
    visitor.uploads["my own.whl"] = b"wheel"
    assert (
        installed("") == str(tmp_path / "my own.whl") and (tmp_path / "my own.whl").read_bytes() == b"wheel"
    )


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
    names, _ = visitor.run("own_model", SIZE="tiny")
    assert logged(Path(names.workdir))[-1]["validation/notes_found"] > 0.2  # Twice what guessing gives.
    assert names.spectra[np.searchsorted(names.seconds, 1.5)].argmax() + names.LOWEST == 84  # The flute's C6.
    model = next(cell.source for cell in code_cells("own_model") if "jaxslots.Task" in cell.source)
    assert len(model.splitlines()) <= 40
