"""A run resumes after its shipped config has gained a part that the run does not have."""

import json

import pytest

from jaxslots import JaxslotsError, api
from jaxslots.training import loop, stored
from jaxslots.training.config import base_config, override
from jaxslots.training.workdir import Workdir


def started(workdir, name):
    """A run from before there was a detector."""
    settings = json.loads(stored.dump(api.get_config(name, {"dtype": "float32"})))
    del (
        settings["preset"],
        settings["chosen"],
        settings["keeps_speakers"],
        settings["model"]["detector_width"],
    )
    (workdir / "checkpoints" / "1").mkdir(parents=True)
    (workdir / "config.json").write_text(json.dumps(settings | {"format_version": 1}))
    return workdir


def test_a_setting_is_not_free_because_its_name_starts_as_a_free_one_does(tmp_path):
    config = base_config()
    config.steps_per_slot, config.data.direction = 3, "up"
    Workdir(tmp_path).record(config, "")
    changed = override(
        config, {"steps": 9, "steps_per_slot": 4, "data.direction": "down", "eval.examples": 1}
    )
    conflicts = Workdir(tmp_path).conflicts(changed, config)
    assert sorted(phrase.split()[0] for phrase in conflicts) == ["data.direction", "steps_per_slot"]


def test_a_run_of_speakers_without_a_detector_resumes_again_and_again(tmp_path, monkeypatch):
    widths = []

    def train(task, path, *options):
        Workdir(path).check_config(task.config, task.default_config())
        Workdir(path).record(task.config, "data")
        widths.append((task.config.model.speaker_width, task.config.model.detector_width))

    monkeypatch.setattr(loop, "train", train)
    workdir = started(tmp_path / "speakers", "audioslots:speakers")
    for _ in range(2):
        api.run_training(api.get_config("audioslots:speakers"), workdir)
    assert widths == [(128, 0)] * 2
    with pytest.raises(JaxslotsError, match="speaker_width was 0"):
        api.run_training(api.get_config("audioslots:speakers"), started(tmp_path / "fast", "audioslots:fast"))
