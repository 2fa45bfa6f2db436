import gc
import importlib.util
import json
import os
import shutil
import socket
from pathlib import Path

import filelock
import pytest

os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.2",
    JAX_TRACEBACK_IN_LOCATIONS_LIMIT="0",
    NUMBA_DISABLE_JIT="1",
    OMP_NUM_THREADS="1",  # Each core has a worker, so further threads of NumPy and PyTorch only spin.
)

import jax
import numba
from jax.experimental.compilation_cache import compilation_cache

from jaxslots import api, pretrained
from jaxslots.cli import runtime
from jaxslots.cli.main import main
from tests.helpers import shipped

runtime.keep_freed_memory()
gc.set_threshold(100_000)  # Tracing makes many objects and little garbage.
# Importing librosa would spend half a minute compiling functions that no test calls.
numba.guvectorize = lambda *signatures, **options: lambda function: function

# These files run shipped models or train for hundreds of steps, and are compiled as a user's programs are. The
# others spend their time compiling, which is five times as quick with no optimisation.
OPTIMISED = (
    "cli/test_analyze.py",
    "cli/test_band.py",
    "cli/test_corpus.py",
    "cli/test_user_inputs.py",
    "jointist/test_training.py",
    "musicslots/test_learning.py",
    "musicslots/test_selection.py",
    "test_shipped.py",
    "test_shipped_stems.py",
)
# These files train, start many processes or run the larger models. `make test` leaves them to `make test-slow`.
SLOW = (
    "benchmarks/*",
    "launch/*",
    "cli/test_band.py",
    "cli/test_bench_model.py",
    "cli/test_corpus.py",
    "cli/test_notes.py",
    "cli/test_reproduce.py",
    "cli/test_shipped.py",
    "cli/test_user_inputs.py",
    "data/test_workers.py",
    "audioslots/test_shipped.py",
    "demix/test_fast.py",
    "jointist/test_shipped.py",
    "jointist/test_stages.py",
    "jointist/test_training.py",
    "musicslots/test_selection.py",
    "musicslots/test_twin.py",
    "vocals/test_band_split.py",
    "vocals/test_shipped.py",
    "vocals/test_shipped_stems.py",
    "nn/test_accelerator_forms.py",
    "training/test_bench.py",
    "training/test_buckets.py",
    "training/test_every_config.py",
    "test_apply.py",
    "test_learning.py",
    "test_networks.py",
    "test_notebooks.py",
    "test_other_machines.py",
    "test_paper.py",
)
# The starts of the tests that `-m quick` selects: about a minute in all, which touches each library that we build on.
QUICK = (
    "io/test_io.py",
    "data/test_pipeline.py::test_epochs_are_whole",
    "models/piano/test_shipped.py::test_the_command_writes_one_piano_track",
    "inference/test_batcher.py",
    "training/test_every_config.py::test_paper_size_lowers_for_accelerators_in_bfloat16[musicslots]",
    "training/test_formats.py::test_a_work_directory_loads_and_resumes",
    "training/test_formats.py::test_prepared_songs_open_without_a_rebuild",
    "training/test_host_map.py",
    "training/test_own_task.py::test_it_learns_and_keeps_its_statistics",
)
XLA_FLAGS = os.environ.get("XLA_FLAGS", "")


def pytest_ignore_collect(collection_path, config):
    """The quick tests need not wait for the other files' imports."""
    if config.option.markexpr == "quick" and collection_path.match("test_*.py"):
        is_listed = any(collection_path.match(start.partition("::")[0]) for start in QUICK)
        return None if is_listed or b"mark.quick" in collection_path.read_bytes() else True
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if any(map(item.path.match, SLOW)):
            item.add_marker("slow")
    for start in QUICK:
        chosen = [item for item in items if item.nodeid.startswith(f"tests/{start}")]
        if not chosen and config.option.markexpr == "quick" and not config.option.file_or_dir:
            raise pytest.UsageError(f"QUICK names {start}, and there is no such test")
        for item in chosen:
            item.add_marker("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    set_optimisation(any(map(item.path.match, OPTIMISED)) and "unoptimised" not in item.fixturenames)
    # `bench` turns it off, and JAX remembers what it first found.
    if not jax.config.jax_enable_compilation_cache:
        jax.config.update("jax_enable_compilation_cache", True)
        compilation_cache.reset_cache()


def set_optimisation(optimise):
    jax.config.update("jax_disable_most_optimizations", not optimise)
    # XLA aborts at a flag that it does not know, and these are not promised to stay. The first has it read
    # the variable at each compilation. Each core has a worker, so compiling in parts only adds work.
    if jax.__version_info__[:2] == (0, 10):
        emitters = f"--xla_cpu_use_fusion_emitters={str(optimise).lower()}"
        whole = "--xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{XLA_FLAGS} --xla_flags_reset=true {emitters} {whole}"


# XLA first reads its flags when an array is made, which a test file may do on being imported. Without them this
# process would compile otherwise than those that it starts.
set_optimisation(False)


@pytest.fixture
def unoptimised():
    """Marks a test of an `OPTIMISED` file that spends its time compiling."""


@pytest.fixture
def stop_optimising():
    """For a test of an `OPTIMISED` file that runs a shared model, and then compiles one of its own."""
    return lambda: set_optimisation(False)


def lacking(reason):
    """Skips on a user's machine. CI installs everything, so there it fails."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def shared(tmp_path_factory):
    """A folder for all workers of this run, which also holds the cache of data and of compiled programs."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["JAXSLOTS_CACHE"] = str(folder / "cache")
    compiled = os.environ.get("JAX_COMPILATION_CACHE_DIR", folder / "cache" / "compiled")
    jax.config.update("jax_compilation_cache_dir", str(compiled))
    compilation_cache.reset_cache()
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
def loaded_once(monkeypatch):
    """Commands that name a shipped model get the one that this process has already traced."""
    load, names = api.load, list(pretrained.shipped())
    monkeypatch.setattr(api, "load", lambda name: shipped(name) if name in names else load(name))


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
