"""What differs on Windows, and in a container that runs under a user id with no name."""

import pwd

import numpy as np
import pytest
import soundfile

import jaxslots
from jaxslots import pretrained
from tests.helpers import finish, start

POSIX_ONLY = ("array_record", "fcntl", "grp", "pty", "pwd", "resource", "termios", "tty", "uvloop")


def test_without_posix_modules_inference_works_and_training_says_why_not(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", np.zeros(9), 16_000)
    prelude = f"""
import sys
import pathlib, shutil, subprocess, tarfile, tempfile  # They choose by the platform's name.
sys.modules.update(dict.fromkeys({POSIX_ONLY}))
from matplotlib.figure import Figure
Figure.savefig = lambda *args, **options: None  # Drawing would take most of the time.
from jaxslots.cli.main import main
for command in ["notes", "transcribe", "transcribe --model=piano", "separate --model=speech", "analyze"]:
    assert main([*command.split(), {str(path)!r}, "-o", {str(tmp_path)!r}]) == 0
assert not sys.modules.keys() & {{"grain", "orbax", "tensorflow_datasets"}}
"""
    cache = str(tmp_path / "cache")
    process = start(
        "train", "piano:tiny", "--workdir", tmp_path / "run", prelude=prelude, JAXSLOTS_CACHE=cache
    )
    out, err = finish(process, status=1)
    assert len(out.splitlines()) == 5 and "needs array-record" in err.splitlines()[-1]


@pytest.fixture
def nameless_user(monkeypatch):
    def unknown(uid):
        raise KeyError(f"getpwuid(): uid not found: {uid}")

    monkeypatch.setattr(pwd, "getpwuid", unknown)


def test_models_load_and_export_when_their_owner_has_no_name(tiny_run, nameless_user, tmp_path):
    for name in pretrained.shipped():
        assert jaxslots.load(name).variables
    for _ in range(2):  # The second time there is a file to replace.
        jaxslots.export(tiny_run, tmp_path / "model.safetensors")
    assert jaxslots.load(tmp_path / "model.safetensors").config.task == "musicslots"
