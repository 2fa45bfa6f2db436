import numpy as np
import pytest
import soundfile

from jaxslots import pretrained
from jaxslots.cli import arguments, bench, bench_model
from tests.helpers import shipped


def test_a_name_is_a_model_unless_it_can_only_be_a_config(cli, tmp_path):
    models = ["band", "piano", "vocals --json", "analysis", str(tmp_path), "my.safetensors"]
    configs = ["piano:fast", "piano --config.data.path=MAPS", "vocals --topology h100:1x1", "piano vocals"]
    for line in (*models, *configs, "musicslots", "all", "all:tiny", "my.py:tiny"):
        assert bench._names_a_model(arguments.parse(["bench", *line.split()])) == (line in models), line
    assert "band is a model" in cli.error("bench", "band", "--config.steps=1")
    assert "is for a model" in cli.error("bench", "piano:fast", "--recording", "song.wav")


def test_an_export_is_timed_on_a_recording(cli, tmp_path):
    soundfile.write(
        tmp_path / "tone.wav", 0.1 * np.sin(np.arange(44_100)[:, None] / [9, 14]), 44_100, "FLOAT"
    )
    reports = cli.json("bench", pretrained.shipped()["piano"], "--recording", tmp_path / "tone.wav")
    ((job, report),) = reports.items()
    assert job == "transcribe" and report["times_real_time"] == pytest.approx(1 / report["seconds"])
    assert 0 < report["host_share"] < 1 and report["program_calls"] > 0
    assert report["bytes_to_device"] >= 4 * 16_000 and report["bytes_to_host"] > 0


def test_a_trained_model_is_timed_on_a_minute(cli, tiny_run):
    assert "| decompose |" in cli("bench", tiny_run)


def test_each_shipped_model_has_its_jobs():
    assert {name: [*bench_model.jobs(shipped(name))] for name in pretrained.shipped()} == {
        "analysis": ["analyze"],
        "band": ["separate", "transcribe", "recognize"],
        "chords": ["decompose"],
        "piano": ["transcribe"],
        "speech": ["separate"],
        "stems": ["separate"],
        "vocals": ["separate", "transcribe"],
    }
