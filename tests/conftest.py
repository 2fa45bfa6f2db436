import importlib.util
import json
import os
import shutil
import socket
from pathlib import Path

import filelock
import pytest

os.environ["JAX_PLATFORMS"] = "cpu"

from jaxslots.cli import runtime
from jaxslots.cli.main import main

runtime.keep_freed_memory()


def lacking(reason):
    """Skips on a user's machine. CI installs everything, so there it fails."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def shared(tmp_path_factory):
    """A folder for all workers of this run, which also holds the cache."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["JAXSLOTS_CACHE"] = str(folder / "cache")
    return folder


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    attempts, resolve = [], socket.getaddrinfo

    def guarded(host, *args, **kwargs):
        if host != "127.0.0.1":
            attempts.append(host)
            raise OSError(f"a test looked up {host}")
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    yield
    assert not attempts


@pytest.fixture
def unoptimised():
    """For tests that spend their time compiling, not running."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def torch():
    if importlib.util.find_spec("torch") is None:
        lacking("PyTorch is not installed; `make twins` installs it")
    return importlib.import_module("torch")


@pytest.fixture
def soundfont():
    path = Path("/usr/share/sounds/sf2/FluidR3_GM.sf2")
    if not (shutil.which("fluidsynth") and path.exists()):
        lacking("needs the Debian packages fluidsynth and fluid-soundfont-gm")
    return path


@pytest.fixture
def outside_data():
    def find(name):
        path = Path(os.environ.get("JAXSLOTS_TEST_DATA", ""), name)
        if "JAXSLOTS_TEST_DATA" not in os.environ or not path.exists():
            lacking(f"set JAXSLOTS_TEST_DATA to a folder that holds {name}")
        return path

    return find


@pytest.fixture(scope="session")
def tiny_run(shared):
    """A finished `musicslots:tiny`. Copy it before changing it."""
    workdir = shared / "tiny-run"
    with filelock.FileLock(shared / "tiny-run.lock"):
        assert main(["train", "musicslots:tiny", "--workdir", str(workdir)]) == 0
    return workdir


class Cli:
    """The command line, in this process."""

    def __init__(self, capsys):
        self.capsys = capsys

    def run(self, *args):
        self.capsys.readouterr()
        return main([str(arg) for arg in args]), *self.capsys.readouterr()

    def __call__(self, *args):
        status, out, err = self.run(*args)
        assert status == 0, err
        return out

    def json(self, *args):
        return json.loads(self(*args, "--json"))

    def error(self, *args):
        status, _, err = self.run(*args)
        errors = [line for line in err.splitlines() if line.startswith("jaxslots: error: ")]
        assert status == 1 and errors == err.splitlines()[-1:], err
        return errors[0]


@pytest.fixture
def cli(capsys):
    return Cli(capsys)
