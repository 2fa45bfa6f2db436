"""Which trainings `reproduce` asks for. The loop is left out, but for the files that mark a run."""

import collections
import json

import pytest

from jaxslots import api, models
from jaxslots.cli import table_runs
from jaxslots.training import loop
from jaxslots.training.workdir import Workdir
from tests.helpers import cluster, finish, make_task, start


@pytest.fixture
def reproduce(monkeypatch, cli, tmp_path):
    """Returns the report, the configs of the runs that it started, and the overrides of each evaluation."""
    new, evaluations = {}, []

    def train(task, path, *options):
        workdir = Workdir(path)
        workdir.check_config(task.config, task.default_config())
        if not workdir.has_started():
            new[str(path).removeprefix(f"{tmp_path}/paper/").removesuffix("/seed-0")] = task.config
        workdir.record(task.config, task.config.data.path)
        (workdir.checkpoints / "1").mkdir(parents=True, exist_ok=True)

    def evaluate(model, split, overrides):
        evaluations.append(overrides)
        pieces = {
            f"{p}{s}/{n}": n / 4
            for p in ("", "source_", "canonical_")
            for s in ("frame_f1", "mse", "ssim")
            for n in range(3)
        }
        return collections.defaultdict(float, pieces)

    monkeypatch.setattr(loop, "train", train)
    monkeypatch.setattr(api, "load", lambda path: models.make_task(Workdir(path).read().settings))
    monkeypatch.setattr(api, "evaluate", evaluate)
    monkeypatch.setattr(table_runs, "prepare_data", lambda task: task.config.data.path)

    def run(*arguments):
        new.clear()
        evaluations.clear()
        return cli.json("reproduce", *arguments, "--seeds=1", "--workdir", tmp_path), dict(new), evaluations

    return run


def test_rows_that_train_alike_share_a_run_within_and_across_tables(reproduce, tmp_path):
    report, new, evaluations = reproduce("jointist", "2", "*T", "*TS_sum")
    assert new.keys() == {"table-2/T", "pretrained", "table-2/pTS_sum", "table-2/TS_sum", "table-1/layers_4"}
    recognizer = str(tmp_path / "paper/table-1/layers_4/seed-0")
    assert [str(its.get("eval.recognizer", "")) for its in evaluations] == [
        "",
        "",
        "",
        recognizer,
        recognizer,
    ]
    assert (report["iT/test/offset_f1/paper"], report["ipTS_sum/test/onset_f1/paper"]) == (0.254, 0.584)

    whole = make_task("jointist:paper")
    assert new["pretrained"].steps == pytest.approx(whole.first_stage().steps, abs=1)
    assert new["table-2/pTS_sum"].steps == new["table-2/TS_sum"].steps == whole.config.steps
    assert not new["table-2/TS_sum"].pretrain.ratio and not new["table-2/TS_sum"].init_from

    report, new, _ = reproduce("jointist", "9", "sum/*/pTS")
    assert new.keys() == {"table-9/sum/straight_through/pTS"}
    assert report["sum/posterior/pTS/test/clip_piece_sdr/paper"] == 5.86
    assert not reproduce("jointist", "4", "TS", "pTS")[1]
    assert reproduce("jointist", "4", "TS", "--config.data.path=/other")[1].keys() == {"table-4/TS"}
    assert reproduce("jointist", "9", "sum/posterior/TS", "--config.steps=9")[1]


def test_a_shared_run_is_scored_with_each_rows_settings_and_keeps_its_own(reproduce, tmp_path):
    reproduce("jointist", "2", "TS_sum", "--size=fast")
    unrefined = {"eval.refine_rounds": 0, "eval.vocals": ""}
    assert reproduce("jointist", "4", "TS", "--size=fast")[1:] == ({}, [unrefined])
    stored = json.loads((tmp_path / "fast/table-2/TS_sum/seed-0/config.json").read_text())
    assert stored["eval"]["refine_rounds"] == 8


def test_table_5_gives_the_papers_figure_only_on_the_papers_test_set(reproduce):
    folders = ("--config.data.path=/Isophonics", "--config.data.extra_paths=/billboard,/RWC-Pop")
    report, new, _ = reproduce("jointist", "5", "*/chord/audio", *folders)
    assert [config.data.test_collection for config in new.values()] == ["isophonics", "rwc_pop"]
    assert [value for key, value in report.items() if key.endswith("/paper")] == [0.798, 0.766]
    report, new, _ = reproduce("jointist", "5", "*/chord/hybrid", "--config.data.path=/mine")
    assert len(new) == 1 and [value for key, value in report.items() if key.endswith("/paper")] == [
        None,
        None,
    ]


def test_the_demixing_table_draws_its_distributions(reproduce, tmp_path):
    reproduce("demix", "2")
    assert (tmp_path / "paper/table-2/distributions.png").read_bytes().startswith(b"\x89PNG")


def test_a_batch_that_cannot_be_split_is_refused_before_any_training(reproduce, cli, tmp_path):
    error = cli.error("reproduce", "jointist", "4", "--workdir", tmp_path, "--config.microbatches=4")
    assert "batch_size 2 does not divide" in error and "--config.scale_to_batch=4" in error
    assert not any(tmp_path.iterdir())


def test_a_score_that_the_data_cannot_give_is_named(reproduce, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(api, "evaluate", lambda *arguments: {})
    assert "gives no instrument_sdr" in cli.error(
        "reproduce", "jointist", "4", "S", "--seeds=1", "--workdir", tmp_path
    )


def test_an_undefined_score_is_null(reproduce, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(api, "evaluate", lambda *arguments: collections.defaultdict(lambda: float("nan")))
    report = cli.json("reproduce", "jointist", "4", "S", "--seeds=2", "--workdir", tmp_path)
    assert {value for key, value in report.items() if not key.endswith("/paper")} == {None}


def test_two_processes_train_a_row_together_and_report_once(tmp_path):
    prelude = """
import tests.training.test_stages
from jaxslots.models.demix.tables import TABLES, Row
TABLES["2"] = {"row": Row(CONFIG, {"eval_every": 1, "pretrain.ratio": 0.5}, {("test", "weight"): 1})}
""".replace("CONFIG", repr(str(config := tmp_path / "climb.py")))
    config.write_text(
        "from tests.training.test_stages import Climb\nget_config = lambda: Climb.default_config()"
    )
    arguments = ("reproduce", "demix", "2", "--seeds=1", "--json", "--workdir", tmp_path)
    processes = [start(*arguments, *place, prelude=prelude) for place in cluster(2)]
    (first, said), (second, _) = map(finish, processes)
    assert json.loads(first)["row/test/weight/mean"] == pytest.approx(0.6, abs=1e-4) and not second
    assert "2 device(s)" in said and (tmp_path / "paper/table-2/row/seed-0/best/checkpoints/2").exists()
