"""Two stages and the best checkpoint, on a task that compiles in an instant."""

import shutil
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxslots
from jaxslots.errors import Stopped, warn_once
from jaxslots.io import files
from jaxslots.training import recipe
from jaxslots.training.checkpoints import Checkpoints, latest_step
from jaxslots.training.config import override
from tests.helpers import logged


class Climb(jaxslots.Task, name="climb"):
    """Training raises a weight by the learning rate at each step, and validation wants it at 0.4."""

    separate_modules = ("first", "second")

    @classmethod
    def default_config(cls):
        config = super().default_config()
        config.update(steps=4, batch_size=2, log_every=1, eval_every=0, checkpoint_every=2)
        config.update(modules=cls.separate_modules, pretrain={"ratio": 0.0, "batch_size": 0})
        config.optimizer.update(learning_rate=0.1, final_fraction=1.0)
        return config

    def first_stage(self):
        if self.config.pretrain.ratio:
            return override(recipe.first_stage(self.config), {"modules": ("first",)})

    def example_shapes(self):
        return {"x": jax.ShapeDtypeStruct((), np.float32)}

    def examples(self, split):
        return [{"x": np.float32(1)}] * 2

    def init(self, key):
        return {"params": {name: {"weight": jnp.zeros(1)} for name in self.config.modules}}

    def loss(self, variables, batch, constants, keys, progress):
        return jaxslots.Loss(-batch["x"] * sum(jax.tree.leaves(variables)))

    def evaluate(self, run, split):
        weight = float(run.variables["params"]["first"]["weight"][0])
        return {"loss": abs(weight - 0.4), "weight": weight}


def train(workdir, config=None, **overrides):
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    return weights(jaxslots.train(jaxslots.get_config(config or Climb.default_config(), overrides), workdir))


def weights(model):
    return pytest.approx([module["weight"].item() for module in model.variables["params"].values()], abs=1e-4)


def signal_at_save(monkeypatch, folder, step):
    save = Checkpoints.save

    def signalled(self, at, *items):
        if (str(self._folder.parent), at) == (str(folder), step):
            signal.raise_signal(signal.SIGTERM)
        save(self, at, *items)

    monkeypatch.setattr(Checkpoints, "save", signalled)


def test_a_run_of_two_stages_stops_and_resumes_in_either_and_between_them(tmp_path, monkeypatch):
    settings, first = {"steps": 6, "pretrain__ratio": 2, "pretrain__batch_size": 4}, tmp_path / "pretrain"
    for folder, step, saved in ((first, 2, [4, None]), (first, 6, [6, None]), (tmp_path, 2, [6, 4])):
        with monkeypatch.context() as patch, pytest.raises(Stopped, match="the same command resumes"):
            signal_at_save(patch, folder, step)
            train(tmp_path, **settings)
        assert [latest_step(files.resolve(f) / "checkpoints") for f in (first, tmp_path)] == saved
        before = (tmp_path / "config.json").read_text()
        with pytest.raises(jaxslots.JaxslotsError, match="seed was 0"):
            train(tmp_path, **settings, seed=1)
        assert (tmp_path / "config.json").read_text() == before
    # More steps now lengthen the second stage alone.
    assert train(tmp_path, **settings | {"steps": 7}) == [1.3, 0.7]
    assert [[row["step"] for row in logged(folder)] for folder in (first, tmp_path)] == [
        list(range(1, last + 1)) for last in (6, 7)
    ]
    assert train(tmp_path / "given", **settings, init_from=first) == [1.2, 0.6]
    assert not (tmp_path / "given" / "pretrain").exists()


def test_the_best_checkpoint_outlasts_later_ones_and_a_resume_and_is_exported(tmp_path, cli):
    run = tmp_path / "run"
    train(run, steps=6, eval_every=2, keep_checkpoints=1)
    assert train(run, steps=8, eval_every=2, keep_checkpoints=1) == [0.8, 0.8]
    assert [path.name for path in (run / "best" / "checkpoints").iterdir()] == ["4"]
    cli("export", run / "best", "-o", tmp_path / "best.safetensors")
    assert weights(jaxslots.load(tmp_path / "best.safetensors")) == [0.4, 0.4]
    # Another score starts the comparison again.
    train(run, steps=10, eval_every=1, keep_best="max:weight")
    assert weights(jaxslots.load(run / "best")) == [1.0, 1.0]
    # So does a run that lost its checkpoints.
    shutil.rmtree(run / "checkpoints")
    train(run, steps=2, eval_every=2)
    assert weights(jaxslots.load(run / "best")) == [0.2, 0.2]


def test_no_best_is_kept_for_an_unknown_score_or_in_a_users_folder(tmp_path, capsys):
    warn_once.cache_clear()
    train(tmp_path, steps=2, eval_every=2, keep_best="max:wieght")
    assert "did you mean 'weight'" in capsys.readouterr().err and not (tmp_path / "best").exists()
    shutil.copytree(tmp_path / "checkpoints", tmp_path / "best" / "checkpoints")
    train(tmp_path, eval_every=2)
    assert "was not made by this run" in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "best").glob("*/*")] == ["2"]
    with pytest.raises(jaxslots.JaxslotsError, match="min:SCORE"):
        train(tmp_path, keep_best="loss")
