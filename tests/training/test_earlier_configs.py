"""The commands that started runs under earlier releases still resume them, with their stored settings."""

import collections
import gzip
import json
from pathlib import Path

import pytest

import jaxslots
from jaxslots import api, models
from jaxslots.cli import table_runs
from jaxslots.training import loop
from jaxslots.training.config import flatten
from jaxslots.training.workdir import Workdir

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("configs-*.json.gz"))
RELEASES = [json.loads(gzip.decompress(path.read_bytes())) for path in FIXTURES]
# These follow from where the test runs, and from the command.
ELSEWHERE = ("init_from", "chosen")


def started(workdir, stored):
    (workdir / "checkpoints" / "1").mkdir(parents=True)
    (workdir / "config.json").write_text(json.dumps(stored))
    return workdir


@pytest.fixture
def resumed(monkeypatch):
    """The config that the loop is handed for each work directory. It checks it, and trains nothing."""
    configs = {}

    def train(task, path, *options):
        Workdir(path).check_config(task.config, task.default_config())
        configs[str(path)] = task.config

    monkeypatch.setattr(loop, "train", train)
    monkeypatch.setattr(api, "load", lambda path: models.make_task(configs[str(path)]))
    return configs


def assert_as_stored(config, workdir):
    stored = flatten(models.complete_config(Workdir(workdir).read().settings))
    assert {k: v for k, v in flatten(config).items() if v != stored[k] and k not in ELSEWHERE} == {}


def test_train(resumed, cli, tmp_path):
    for number, run in enumerate(run for release in RELEASES for run in release["train"]):
        workdir = started(tmp_path / str(number), run["stored"])
        overrides = [f"--config.{key}={value}" for key, value in run["overrides"].items()]
        if run["config"] in ("analysis:paper", "piano:paper") or "optimizer.name" in run["overrides"]:
            cli("train", "--workdir", workdir)  # These names are gone.
        else:
            cli("train", run["config"], "--workdir", workdir, *overrides)
        assert_as_stored(resumed.pop(str(workdir)), workdir)
        if run["config"].startswith("jointist") and "optimizer.name" not in run["overrides"]:
            jaxslots.train(jaxslots.get_config(run["config"], run["overrides"]), workdir)
            assert_as_stored(resumed[str(workdir)], workdir)


def test_reproduce(resumed, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(table_runs, "prepare_data", lambda task: "")
    monkeypatch.setattr(api, "evaluate", lambda *arguments: collections.defaultdict(float))
    for number, command in enumerate(its for release in RELEASES for its in release["reproduce"]):
        root = tmp_path / str(number)
        workdirs = [started(root / name, stored) for name, stored in command["runs"].items()]
        resumed.clear()
        cli("reproduce", *command["arguments"], "--seeds=1", "--workdir", root)
        assert resumed.keys() == set(map(str, workdirs))
        for workdir in workdirs:
            assert_as_stored(resumed[str(workdir)], workdir)


def test_what_the_user_changes_is_still_refused(resumed, cli, tmp_path):
    started(
        tmp_path, next(run["stored"] for run in RELEASES[0]["train"] if run["config"] == "jointist:paper")
    )
    for override in (
        "optimizer.name=adam",
        "pretrain.ratio=1",
        "batch_size=4",
        "scale_to_batch=4",
        "seed=1",
    ):
        assert "conflicting config" in cli.error(
            "train", "jointist:paper", "--workdir", tmp_path, f"--config.{override}"
        )
    for other in ("jointist:fast --config.seed=1", "recognizer:paper", "piano"):
        assert "conflicting config" in cli.error("train", *other.split(), "--workdir", tmp_path)
    edited = jaxslots.get_config("jointist:paper")
    edited.optimizer.learning_rate = 1e-3
    with pytest.raises(
        jaxslots.JaxslotsError, match=r"config: optimizer\.learning_rate was 0\.0001 and is now 0\.001\."
    ):
        jaxslots.train(edited, tmp_path)
