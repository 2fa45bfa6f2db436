import json
import shutil
import signal

import numpy as np
import pytest

import jaxslots
from jaxslots.training.checkpoints import latest_step
from jaxslots.training.workdir import Workdir
from tests.helpers import cluster, finish, logged, start, wait_for
from tests.training import test_own_task

LINE = test_own_task.__file__  # A config that reads no files, and compiles in an instant.
ENDLESS = (LINE, "--config.steps=1000000", "--config.eval_every=0", "--config.checkpoint_every=1000000")
WIDE = """
import jax
from tests.training.test_stages import Climb
class Wide(Climb, name="wide"):
    def init(self, key): return {"params": {"weights": jax.random.normal(key, (50_000,))}}
    def loss(self, variables, *rest): return super().loss(jax.tree.map(jax.numpy.mean, variables), *rest)
get_config = lambda: Wide.default_config()
"""


def saved(workdir):
    return latest_step(Workdir(workdir).checkpoints)


def wait_for_steps(workdir, process):
    wait_for(
        lambda: (workdir / "metrics.jsonl").exists() and (workdir / "metrics.jsonl").stat().st_size, process
    )


@pytest.fixture
def copy(tiny_run, tmp_path):
    return shutil.copytree(tiny_run, tmp_path / "copy")


def test_a_busy_directory_is_refused_and_sigterm_saves(tmp_path, cli):
    process = start("train", *ENDLESS, "--workdir", tmp_path)
    try:
        wait_for_steps(tmp_path, process)
        assert "in use by another run" in cli.error("train", *ENDLESS, "--workdir", tmp_path)
    finally:
        process.terminate()
    assert "the same command resumes" in finish(process, 143)[1]
    assert saved(tmp_path) == logged(tmp_path)[-1]["step"]


def test_two_processes_start_as_one_does_and_sigterm_to_either_saves_and_stops_both(
    tmp_path_factory, tmp_path, cli
):
    cli("train", *ENDLESS, "--workdir", alone := tmp_path_factory.mktemp("alone"), "--config.steps=1")
    processes = [start("train", *ENDLESS, "--workdir", tmp_path, *place) for place in cluster(2)]
    try:
        wait_for_steps(tmp_path, processes[0])
    finally:
        processes[1].send_signal(signal.SIGTERM)
    for process in processes:
        finish(process, 143)
    assert saved(tmp_path) == logged(tmp_path)[-1]["step"]
    assert jaxslots.load(tmp_path).config.steps == 1000000
    assert logged(tmp_path)[0]["loss"] == pytest.approx(logged(alone)[0]["loss"], rel=1e-4)
    assert len(list(tmp_path.glob("events.*"))) == 1


def test_an_error_on_the_first_host_reaches_the_others(tmp_path, cli):
    arguments = "train", LINE, "--workdir", tmp_path, "--config.steps=1", "--config.eval_every=0"
    cli(*arguments)
    processes = [start(*arguments, "--config.seed=1", *place) for place in cluster(2)]
    for process in processes:
        assert "seed was 0 and is now 1" in finish(process, 1)[1]


def test_a_conflicting_config_changes_nothing(copy, cli):
    before = {path: path.read_bytes() for path in copy.rglob("*") if path.is_file() and path.name != ".lock"}
    train = ("train", "musicslots:tiny", "--workdir", copy)
    assert "batch_size was 8 and is now 4" in cli.error(*train, "--config.batch_size=4")
    assert "already at step 40" in cli.error(*train, "--config.steps=10")
    assert "task was 'musicslots'" in cli.error("train", "vae:tiny", "--workdir", copy)
    cli(*train)
    assert all(path.read_bytes() == content for path, content in before.items())


def test_changed_data_is_a_conflict(copy, cli):
    config = json.loads((copy / "config.json").read_text())
    (copy / "config.json").write_text(json.dumps({**config, "data_fingerprint": "older"}))
    assert "other data" in cli.error("train", "musicslots:tiny", "--workdir", copy, "--config.steps=50")


def test_more_steps_go_on_from_the_end_past_a_torn_log_line(tmp_path, cli):
    train = "train", LINE, "--workdir", tmp_path, "--config.eval_every=0", "--config.log_every=5"
    cli(*train, "--config.steps=10")
    with (tmp_path / "metrics.jsonl").open("a") as file:
        file.write('{"step": 11, "lo')
    cli(*train, "--config.steps=17", "--profile")
    assert [row["step"] for row in logged(tmp_path)] == [1, 5, 10, 15, 17]
    assert any((tmp_path / "profile").rglob("*.xplane.pb"))


def test_someone_elses_files_are_not_overwritten(tmp_path, cli):
    (tmp_path / "config.json").write_text('{"mine": 1}')
    assert "not written by jaxslots" in cli.error("train", "musicslots:tiny", "--workdir", tmp_path)
    assert (tmp_path / "config.json").read_text() == '{"mine": 1}'


def test_a_loss_that_is_not_finite_keeps_the_last_good_checkpoint(tmp_path, cli):
    settings = ("--config.optimizer.learning_rate=1e30", "--config.checkpoint_every=1")
    error = cli.error("train", LINE, "--workdir", tmp_path, *settings)
    assert "not finite" in error and "step 1 is kept" in error
    assert saved(tmp_path) == 1 and np.isfinite([row["loss"] for row in logged(tmp_path)]).all()
    assert jaxslots.load(tmp_path).config.optimizer.learning_rate == 1e30


def test_a_batch_that_does_not_divide_is_refused(tmp_path):
    error = finish(start("train", LINE, "--workdir", tmp_path / "run", devices=3), 1)[1]
    assert "batch_size 8 does not divide by 3 device(s)" in error and "batch_size=9" in error
    assert not (tmp_path / "run").exists()


def test_a_disk_that_takes_no_more_keeps_the_last_checkpoint(tmp_path, cli):
    (config := tmp_path / "wide.py").write_text(WIDE)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))"
    train = "train", config, "--workdir", (run := tmp_path / "run"), "--config.eval_every=0"
    cli(*train, "--config.steps=1")
    process = start(*train, "--config.steps=2", prelude=limit, JAX_ENABLE_COMPILATION_CACHE="false")
    assert "cannot save a checkpoint: File too large" in finish(process, 1)[1].splitlines()[-1]
    assert saved(run) == 1 and jaxslots.load(run).config.task == "wide"


def test_a_damaged_checkpoint_is_named_and_left_alone(copy, cli):
    shutil.rmtree(copy / "checkpoints" / "40" / "variables")
    assert "checkpoints/40" in cli.error("evaluate", copy)
    assert "checkpoints/40" in cli.error("train", "musicslots:tiny", "--workdir", copy, "--config.steps=50")
    assert (copy / "checkpoints" / "40" / "progress").exists()
