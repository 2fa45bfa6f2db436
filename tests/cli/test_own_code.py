"""A task or a data set in the user's own file, and a shipped model on the user's own folder."""

import json

import numpy as np
import pytest

from jaxslots.data import catalogue
from jaxslots.training import evaluator
from jaxslots.training.task import TASKS
from tests.data.test_piano import record, tune
from tests.data.test_speech import write
from tests.test_docs import write_example

TASK = """
import jax, numpy as np, jaxslots
open(__file__ + ".ran", "w").close()
class Mean(jaxslots.Task, name="mean"):
    @classmethod
    def default_config(cls):
        config = super().default_config()
        config.update(steps=2, batch_size=2, model={"width": 1})
        return config
    def example_shapes(self): return {"x": jax.ShapeDtypeStruct((1,), np.float32)}
    def examples(self, split): return [{"x": np.ones(1, np.float32)}] * 4
    def init(self, key): return {"params": {"w": jax.numpy.zeros(self.config.model.width)}}
    def loss(self, variables, batch, *rest):
        return jaxslots.Loss(((batch["x"] - variables["params"]["w"]) ** 2).sum(-1))
get_config = lambda: Mean.default_config()
"""


def test_an_own_task_runs_in_each_command_that_names_its_file_and_in_no_other(cli, tmp_path):
    (file := tmp_path / "mean.py").write_text(TASK)
    run, ran = tmp_path / "run", tmp_path / "mean.py.ran"
    cli("train", file, "--workdir", run, "--config.model.width=3")
    stored = json.loads((run / "config.json").read_text())
    (run / "config.json").write_text(json.dumps(stored | {"preset": f"{file}:fast"}))
    for command in (
        ("evaluate", run),
        ("export", run, "-o", tmp_path / "model"),
        ("evaluate", tmp_path / "model"),
        ("train", "--workdir", run, "--config.steps=3"),
    ):
        del TASKS["mean"]
        ran.unlink()
        assert "--code FILE.py" in cli.error(*command) and not ran.exists()
        cli(*command, "--code", file)
    ran.unlink()
    cli("train", "--workdir", run)
    assert not ran.exists()
    # Its width is that of the model that it starts from, also when it resumes.
    for steps in (1, 2):
        cli(
            "train",
            file,
            "--workdir",
            tmp_path / "next",
            f"--config.init_from={run}",
            f"--config.steps={steps}",
        )
    assert json.loads((tmp_path / "next/config.json").read_text())["model"] == {"width": 3}


def test_the_manuals_data_set_is_listed_prepared_and_read_by_a_worker(cli, tmp_path, monkeypatch):
    from jaxslots.training.feed import Feed
    from jaxslots.training.step import Trainer
    from tests.helpers import make_task

    file = write_example("docs/training/own-model.md", "hums.py", tmp_path)
    try:
        assert "hums" in cli("list", "--code", file)
        assert "test" in cli("data", "jointist:tiny", "--code", file, "--config.data.name=hums")
        assert "unknown data.name" in cli.error("data", "piano", "--code", file, "--config.data.name=hums")
        batches = []
        for workers in (0, 1):
            task = make_task("jointist:tiny", data__name="hums", data__workers=workers)
            with Feed(Trainer(task), 0, 1) as feed:
                batches.append(next(feed)["tracks"])
        assert batches[0].any() and np.array_equal(*batches)
    finally:
        del catalogue.OWN["hums"], catalogue.SONG_DATASETS["hums"]


def pieces(folder):
    record(folder / "etude", tune(0, 8))


def songs(folder):
    for seed, stem in enumerate(("voice", "bass")):
        write(folder / "amy_1" / f"{stem}.wav", seed)


def speakers(folder):
    for seed in range(2):
        write(folder / f"{seed}" / "a.wav", seed)


def annotated(folder):
    write(folder / "a.wav", 0)
    (folder / "a.lab").write_text("0 0.5 C")


def notes(folder):
    for pitch in range(60, 72):
        write(folder / f"oboe_{pitch}.wav", pitch)


@pytest.mark.parametrize(
    ("model", "fill", "dataset"),
    [
        ("piano", pieces, "own_piano"),
        ("band", pieces, "own_songs"),
        ("band", songs, "own_songs"),
        ("vocals", songs, "sung_songs"),
        ("speech", speakers, "speakers"),
        ("analysis", annotated, "annotated_audio"),
        ("chords", notes, "varied_chords"),
    ],
)
def test_a_shipped_model_is_scored_on_the_recordings_of_a_folder(
    model, fill, dataset, cli, tmp_path, monkeypatch, loaded_once
):
    """The families' own tests run the networks."""

    def evaluate(task, variables, split):
        task.prepare_split(split)
        return {task.config.data.name: task.split_size(split)}

    monkeypatch.setattr(evaluator, "evaluate", evaluate)
    fill(tmp_path)
    assert cli.json("evaluate", model, f"--config.data.path={tmp_path}")[dataset] > 0
