"""The task contract, as a user's own model meets it."""

import json

import flax.linen as nn
import jax
import numpy as np
import pytest
from ml_collections.config_dict import ConfigDict, placeholder

import jaxslots
from jaxslots.training.config import override
from jaxslots.training.step import make_schedule
from jaxslots.training.task import TASKS
from tests.helpers import cluster, finish, logged, start


class Line(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(1)(x)[:, 0] + 0 * nn.BatchNorm(use_running_average=False, momentum=0.9)(x)[:, 0]


class FitLine(jaxslots.Task, name="fit_line"):
    def example_shapes(self):
        return {"x": jax.ShapeDtypeStruct((1,), np.float32)}

    def examples(self, split):
        return [{"x": np.float32([x])} for x in np.linspace(0, 2, 37)]

    def init(self, key):
        return Line().init(key, np.zeros((1, 1), np.float32))

    def loss(self, variables, batch, constants, keys, progress):
        found, state = Line().apply(variables, batch["x"], mutable=["batch_stats"])
        x = batch["x"][:, 0]
        return jaxslots.Loss(
            (found - 3 * x + 1) ** 2, {"cube": x**3, "draw": jax.vmap(jax.random.uniform)(keys)}, state
        )


def get_config():
    config = FitLine.default_config()
    config.update(steps=300, batch_size=8, log_every=1)
    config.optimizer.learning_rate = 0.1
    return config


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    path = tmp_path_factory.mktemp("line")
    jaxslots.train(get_config(), path)
    return path


def test_it_learns_and_keeps_its_statistics_through_an_export(workdir, tmp_path):
    jaxslots.export(workdir, tmp_path / "line")
    variables = jaxslots.load(tmp_path / "line").variables
    assert variables["params"]["Dense_0"]["kernel"].item() == pytest.approx(3, abs=0.02)
    assert variables["batch_stats"]["BatchNorm_0"]["mean"].item() == pytest.approx(1, abs=0.15)


def test_every_step_draws_anew(workdir):
    assert len({row["draw"] for row in logged(workdir)[1:]}) > 295


def test_evaluation_counts_each_example_once_on_any_devices(workdir):
    scores = jaxslots.evaluate(workdir)
    assert scores["cube"] == pytest.approx((np.linspace(0, 2, 37) ** 3).mean())
    prelude = "import tests.training.test_own_task"
    processes = [
        start("evaluate", workdir, "--json", *place, devices=3, prelude=prelude) for place in cluster(2)
    ]
    first, second = (finish(process)[0] for process in processes)
    assert json.loads(first) == pytest.approx(scores, abs=1e-6) and not second


def test_a_stored_task_name_is_never_imported(workdir, tmp_path, cli):
    jaxslots.export(workdir, tmp_path / "line")
    (tmp_path / "line").write_bytes((tmp_path / "line").read_bytes().replace(b"fit_line", b"this:s  "))
    assert "unknown task" in cli.error("evaluate", tmp_path / "line")


def test_the_papers_schedule():
    schedule = make_schedule(jaxslots.get_config("musicslots:paper"))
    expected = [
        1e-4 * min(1, (step + 1) / 1e4) * (1 + np.cos(np.pi * step / 5e5)) / 2 for step in (0, 5000, 100_000)
    ]
    np.testing.assert_allclose([schedule(step) for step in (0, 5000, 100_000)], expected, rtol=1e-5)


def test_a_run_can_start_from_a_model(workdir, tmp_path):
    jaxslots.train(jaxslots.get_config(get_config(), {"steps": 1, "init_from": workdir}), tmp_path)
    assert logged(tmp_path)[0]["loss"] < 0.01 < logged(workdir)[0]["loss"]


def test_derived_values_follow_an_override_and_placeholders_keep_their_type():
    config = get_config()
    config.optimizer.decay_steps = 2 * config.get_ref("steps")
    assert jaxslots.get_config(config, {"steps": "7"}).optimizer.decay_steps == 14
    assert (
        override(ConfigDict({"model": {"gain": placeholder(float)}}), {"model.gain": "-3"}).model.gain == -3.0
    )


def test_devices_of_several_nodes_form_a_mesh_with_shards_inside_a_node():
    code = "from jaxslots.training import mesh; mesh._slice = lambda d: d.id % 2\n"
    code += "print(mesh.make_mesh(2).device_ids.tolist())"
    assert finish(start("--version", devices=4, prelude=code))[0].startswith("[[0, 2], [1, 3]]")


def test_an_empty_training_split_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(TASKS["fit_line"], "examples", lambda self, split: [])
    with pytest.raises(jaxslots.JaxslotsError, match="train split has no examples"):
        jaxslots.train(get_config(), tmp_path)
