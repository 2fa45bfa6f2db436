"""Starting from a model, and resuming: what a run takes from each, and what it must not lose."""

import json
import shutil
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxslots
from jaxslots import api, errors, models, pretrained
from jaxslots.models import init_from
from jaxslots.training import loop, precision
from jaxslots.training.config import flatten
from jaxslots.training.workdir import Workdir
from tests.helpers import logged, make_task, played, random_variables, shipped
from tests.training.test_stages import Climb, train, weights

FAMILIES = {
    **{"band": "jointist", "piano": "piano", "vocals": "vocals", "speech": "audioslots"},
    **{"analysis": "analysis", "chords": "musicslots:chords", "stems": "stems"},
}


@pytest.fixture
def started(monkeypatch, tmp_path):
    """Gives the task that a config would train. It leaves the files that mark a run, and trains nothing."""
    tasks = []

    def record(task, path, *options):
        workdir = Workdir(path)
        workdir.check_config(task.config, task.default_config())
        workdir.record(task.config, "data")
        (workdir.checkpoints / "1").mkdir(parents=True, exist_ok=True)
        tasks.append(task)

    def start(config, **overrides):
        changes = {key.replace("__", "."): value for key, value in overrides.items()}
        api.run_training(api.get_config(config, changes), tmp_path / "run")
        return tasks[-1]

    monkeypatch.setattr(loop, "train", record)
    return start


@pytest.mark.parametrize("name", pretrained.shipped())
def test_a_run_starts_from_the_whole_of_a_shipped_model_at_any_size(name, started):
    config = FAMILIES[name] if ":" in FAMILIES[name] else f"{FAMILIES[name]}:tiny"
    task, model = started(config, init_from=name), shipped(name)
    assert task.config.model == model.config.model
    jax.tree.map(np.testing.assert_array_equal, init_from.first_variables(task), model.variables)
    assert not getattr(task, "trains_speakers", False)
    assert flatten(started(config, init_from=name).config) == flatten(task.config)


def test_a_part_is_dropped_only_on_request_and_is_named(started, capsys):
    task = started(api.get_config("piano", {"init_from": "piano", "model.pedal_width": 0}))
    assert "pedal" not in init_from.first_variables(task)["params"]
    assert "no place for pedal of piano" in capsys.readouterr().err


def test_a_size_that_adds_a_part_keeps_it(started, tmp_path):
    task = make_task("piano:tiny")
    jaxslots.export(task.model(random_variables(np.random.default_rng(0), task.init)), tmp_path / "notes")
    model = started("piano:pedal", init_from=tmp_path / "notes").config.model
    assert (model.width, model.pedal_width) == (task.config.model.width, 64)


def test_a_resume_keeps_what_a_shipped_config_has_changed_but_not_what_the_user_has(
    started, tmp_path, capsys
):
    started("vocals:tiny", steps=3, seed=1)
    stored = json.loads((file := tmp_path / "run" / "config.json").read_text())
    file.write_text(json.dumps(stored | {"batch_size": 5, "dtype": "bfloat16"}))
    for _ in range(2):
        config = started("vocals:tiny", seed=1).config
        assert (config.batch_size, config.dtype, config.steps) == (5, "bfloat16", 60)
    assert "batch_size=5, as the run was started" in capsys.readouterr().err
    for cause, name, overrides in (
        ("seed was 1", "vocals:tiny", {}),
        ("batch_size was 5", "vocals:tiny", {"seed": 1, "batch_size": 8}),
        ("preset was 'vocals:tiny'", "vocals:fast", {"seed": 1}),
    ):
        with pytest.raises(jaxslots.JaxslotsError, match=cause):
            started(name, **overrides)


@pytest.mark.parametrize(
    ("platform", "capability", "dtype"),
    [
        ("cpu", "", "float32"),
        ("gpu", "7.5", "float32"),
        ("gpu", "9.0", "bfloat16"),
        ("gpu", "12.0", "bfloat16"),
        ("tpu", "", "bfloat16"),
    ],
)
def test_the_dtype_suits_the_device(platform, capability, dtype, started, tmp_path, monkeypatch):
    device = SimpleNamespace(platform=platform, compute_capability=capability)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "local_devices", lambda backend: [device])
        task = started("vocals:tiny")
        assert models.loading.make_model(task.config, {}, None).network.dtype == dtype
    assert task.network.dtype == Workdir(tmp_path / "run").read().settings["dtype"] == dtype
    # On this CPU, the run goes on as it was, and its model computes in float32.
    assert started("vocals:tiny").config.dtype == dtype and precision.suited_dtype() == "float32"
    model = models.loading.make_model(task.config, {}, None)
    assert (model.config.dtype, model.network.dtype) == (dtype, "float32")


def test_the_first_row_is_the_baseline_which_may_stay_the_best(tmp_path):
    train(tmp_path / "start")
    train(run := tmp_path / "run", init_from=tmp_path / "start", eval_every=2)
    shutil.rmtree(run / "checkpoints")  # As if killed before its first save.
    train(run, init_from=tmp_path / "start", eval_every=2)
    train(run, init_from=tmp_path / "start", eval_every=2, steps=6)
    scores = {row["step"]: row["validation/weight"] for row in logged(run) if "validation/weight" in row}
    assert scores == pytest.approx({0: 0.4, 2: 0.6, 4: 0.8, 6: 1.0}, abs=1e-4)
    assert [row["step"] for row in logged(run)] == list(range(7))
    assert weights(jaxslots.load(run / "best")) == [0.4, 0.4]


def test_the_average_is_scored_exported_and_resumed_exactly_and_the_frozen_stay(tmp_path, cli):
    settings = {"optimizer__ema_decay": 0.5, "optimizer__freeze": "sec*", "eval_every": 2}
    mean = np.average([0.1, 0.2, 0.3, 0.4], weights=[1, 2, 4, 8])
    run = tmp_path / "run"
    assert train(run, **settings) == [mean, 0]
    whole = jaxslots.load(run).variables
    shutil.rmtree(run / "checkpoints" / "4")
    cli("train", "--workdir", run)
    cli("export", run, "-o", tmp_path / "model")
    jax.tree.map(np.testing.assert_array_equal, jaxslots.load(tmp_path / "model").variables, whole)
    assert (
        logged(run)[-1]["validation/weight"]
        == jaxslots.evaluate(run)["weight"]
        == pytest.approx(mean, abs=1e-4)
    )
    for pattern, cause in (("secnd", "did you mean 'second'"), ("*/weight", "nothing to train")):
        with pytest.raises(jaxslots.JaxslotsError, match=cause):
            train(tmp_path / "other", optimizer__freeze=pattern)


class Lazy:
    def __init__(self, read, length=1000):
        self.read, self.length = read, length

    def __len__(self):
        return self.length

    def __getitem__(self, index):
        return {"x": np.float32(self.read(index))}


def test_an_own_task_resumes_only_on_its_data(tmp_path, monkeypatch):
    def on(examples, workdir, steps, constants=()):
        monkeypatch.setattr(Climb, "examples", lambda self, split: examples)
        monkeypatch.setattr(Climb, "constants", lambda self: dict(constants))
        return train(tmp_path / workdir, steps=steps)

    on(Lazy(lambda index: 1), "run", 1)
    for others in (Lazy(lambda index: 1 + (index == 777)), Lazy(lambda index: 1, 1001)):
        with pytest.raises(jaxslots.JaxslotsError, match="other data"):
            on(others, "run", 2)
    with pytest.raises(jaxslots.JaxslotsError, match="other data"):
        on(Lazy(lambda index: 1), "run", 2, {"bank": np.ones(2)})
    assert on([{"x": np.float32(1)}] * 1000, "run", 2) == [0.2, 0.2]
    rng = np.random.default_rng(0)
    noisy = Lazy(lambda index: rng.uniform(1, 1.0001))
    on(noisy, "noisy", 1)
    assert on(noisy, "noisy", 2) == [0.2, 0.2]
    with pytest.raises(jaxslots.JaxslotsError, match="other data"):
        train(tmp_path / "noisy", steps=3, data__path=tmp_path)


def test_a_pedal_and_velocities_that_the_labels_lack_are_unknown(tmp_path, capsys):
    from tests.data.test_piano import record, tune

    record(tmp_path / "train" / "score", tune(0, 8))
    data = {"data__name": "own_piano", "data__path": tmp_path, "model__pedal_width": 8}
    with pytest.raises(jaxslots.JaxslotsError, match="labels give the pedal"):
        make_task("piano:tiny", **data).prepare()
    errors.warn_once.cache_clear()
    (task := make_task("piano:tiny", init_from="piano", **data)).prepare()
    said, crops = capsys.readouterr().err, played(task, 8)
    assert (
        "give the pedal" in said and "give the velocity" in said and any(its["onset"].any() for its in crops)
    )
    for crop in crops:
        assert crop["known"].tolist() == [0, 1, 0] and not crop["velocity"].any()
    # A made-up piece that is played without the pedal is known to be.
    toy = make_task("piano:tiny").pieces("train")
    assert any(len(toy.read(number).presses) == 0 for number in range(len(toy)))
