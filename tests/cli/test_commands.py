import json
import os
import statistics
import struct

import pytest
from tensorboardX.proto import event_pb2

import jaxslots
from jaxslots import models
from jaxslots.models.musicslots.tables import TABLES
from tests.helpers import finish, logged, start


def test_help_and_list_need_no_jax():
    prelude = "import sys; sys.modules['jax'] = None"
    assert "evaluate" in finish(start("--help", prelude=prelude))[0]
    names = {line.split()[0] for line in finish(start("list", prelude=prelude))[0].splitlines() if line}
    assert names >= {
        "musicslots",
        "autoencoder",
        "vae",
        "supervised_cnn",
        "jsb_multi",
        "jazznet_single",
        "chords",
    }


@pytest.mark.parametrize(
    ("args", "expected"),
    [
        ("trian musicslots", "did you mean 'train'"),
        ("data musicslot", "did you mean 'musicslots'"),
        ("data musicslots:papre", "did you mean 'paper'"),
        ("data piano:paper", "piano has no size 'paper'; its sizes are large, fast, tiny, pedal"),
        ("data musicslots:large", "its sizes are paper, fast, tiny"),
        ("data ~nobody-here/mine.py", "does not exist"),
        ("evaluate ~nobody-here/run", "no such work directory"),
        ("data musicslots --config.setps=3", "did you mean 'steps'"),
        ("data musicslots --config.learning_rate=1", "did you mean 'optimizer.learning_rate'"),
        ("data musicslots --config.data.name=jsb_mutli", "did you mean 'jsb_multi'"),
        ("data musicslots --config.dtype=bf16", "did you mean 'bfloat16'"),
        ("data musicslots:paper --config.model.mask=sofmax", "did you mean 'softmax'"),
        ("data musicslots --config.model.mask=softmax", "needs model.binding=attention"),
        ("data musicslots --config.model.decoder=dense", "did you mean 'codebook'"),
        ("data musicslots --config.steps=many", "steps takes a whole number"),
        ("data musicslots --config.steps=1.5", "steps takes a whole number"),
        ("data musicslots --config.steps=0", "greater than 0"),
        ("data musicslots --config.steps", "--config.steps: expected one argument"),
        ("data musicslots --config.optimizer.learning_rate=nan", "finite"),
        ("data musicslots:paper --config.model.implicit=flase", "did you mean 'false'"),
        ("data musicslots:paper --config.model.strides=3", "each 1 or 2"),
        ("data musicslots:narrow --config.model.decoder_widths=8,8", "channels of 5 convolutions"),
        ("data musicslots:attention --config.model.standardize=true", "needs model.encoder=conv"),
        ("data musicslots --config.optimizer.convolutions=true", "a setting of optimizer.name=muon"),
        ("data musicslots:tiny --config.model.slots=2", "at least 4"),
        ("data musicslots --config.data.name=jsb_multi", "--config.data.path"),
        ("data musicslots --config.data.path=jsb.json", "set data.name"),
        ("data missing.py", "does not exist"),
        ("train musicslots --workdri x", "did you mean '--workdir'"),
        ("train musicslots", "--workdir"),
        ("train musicslots --workdir x --processes 2", "--coordinator"),
        ("train musicslots --workdir x --config.parameter_shards=3", "does not divide"),
        ("evaluate chord", "did you mean 'chords'"),
        ("evaluate .", "no config.json"),
        ("bench musicslots --topology v5x:2x2", "did you mean 'v5"),
        ("bench musicslots --topology 16", "v5e:16x16"),
        ("reproduce musicslots 41", "unknown table"),
        ("reproduce musicslots 1 jsb_multi/non", "did you mean 'jsb_multi/none'"),
        ("reproduce musicslots 16 --workdir x --config.probe.steps=0", "needs the probe"),
        ("reproduce jointist 4 --workdir x --config.pretrain.ratio=1", "how they are pretrained"),
        ("train musicslots --workdir x --config.scale_to_batch=-4", "scale_to_batch must be greater than 0"),
        ("train jointist:paper --workdir x --config.microbatches=4", "--config.scale_to_batch=4"),
        ("list --config.steps=1", "takes no"),
    ],
)
def test_a_mistake_gets_one_line(cli, args, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", dict(os.environ))  # --topology sets variables.
    assert expected in cli.error(*args.split())
    assert not any(tmp_path.iterdir())


def test_values_take_their_settings_types():
    text = {"steps": "1e3", "model.strides": "1,1", "model.implicit": "False", "optimizer.clip_norm": "2"}
    config = jaxslots.get_config("musicslots:paper", text)
    values = (config.steps, config.model.strides, config.model.implicit, config.optimizer.clip_norm)
    assert repr(values) == "(1000, (1, 1), False, 2.0)"


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("2004,2006", ["2004", "2006"]),
        ("Album [FLAC]", ["Album [FLAC]"]),
        ("(1999) Live, Demos (old)", ["(1999) Live", "Demos (old)"]),
        ("[a, b]", ["a", "b"]),
        ("['a, b', 'c [d]']", ["a, b", "c [d]"]),
        ("('a',)", ["a"]),
        ("()", []),
        ("", []),
    ],
)
def test_a_list_keeps_the_names_of_folders(text, names):
    paths = jaxslots.get_config("piano:tiny", {"data.midi_paths": text}).data.midi_paths
    assert [os.path.relpath(path) for path in paths] == names


def test_a_users_own_config_file(tmp_path, cli):
    file = tmp_path / "mine.py"
    source = "import jaxslots as j\ndef get_config(size):\n c = j.get_config(f'vae:{size}')\n c.steps = 7\n return c"
    file.write_text(source)
    config = jaxslots.get_config(f"{file}:tiny")
    assert (config.steps, config.batch_size) == (7, 8)
    file.write_text(source.replace("steps", "stepz"))
    error = cli.error("data", file)
    assert "line 4" in error and '"steps"' in error


def test_a_work_directory_has_its_logs_and_figures(tiny_run):
    rows = logged(tiny_run)
    assert rows[-1]["step"] == json.loads((tiny_run / "config.json").read_text())["steps"]
    assert "validation/note_mse" in rows[-1] and (tiny_run / "figures" / "slots-000040.png").exists()
    records, events = next(tiny_run.glob("events.out.tfevents.*")).read_bytes(), []
    while records:
        (length,) = struct.unpack("<Q", records[:8])
        events.append(event_pb2.Event.FromString(records[12 : 12 + length]))
        records = records[16 + length :]
    values = {(event.step, value.tag): value for event in events for value in event.summary.value}
    assert values[40, "loss"].simple_value == rows[-1]["loss"]
    assert values[40, "slots"].image.encoded_image_string.startswith(b"\x89PNG")


def test_an_export_scores_as_its_work_directory_does(tiny_run, tmp_path, cli):
    file = tmp_path / "new" / "model.safetensors"
    cli("export", tiny_run, "-o", file)
    scores = cli.json("evaluate", file)
    assert scores == cli.json("evaluate", tiny_run) and {"note_mse", "miou", "chord_accuracy"} <= set(scores)
    assert "did you mean 'validation'" in cli.error("evaluate", file, "--split", "valid")
    assert "do not fit" in cli.error("evaluate", file, "--config.model.features=8")
    assert "no .onnx files" in cli.error("export", file, "-o", tmp_path / "model.onnx")
    assert "is the input" in cli.error("export", file, "-o", file)
    assert "not an exported model" in cli.error("export", file, "-o", tiny_run / "config.json")
    file.write_bytes(file.read_bytes()[:-10])
    assert "not a whole weights file" in cli.error("evaluate", file)


def test_every_row_of_every_table_is_a_valid_config(cli):
    assert {table: len(rows) for table, rows in TABLES.items()} == {
        "1": 6,
        "2": 10,
        "14": 6,
        "15": 10,
        "16": 8,
    }
    for rows in TABLES.values():
        configs = [
            models.make_task(jaxslots.get_config(f"{row.config}:paper", row.overrides)).config
            for row in rows.values()
        ]
        assert len({config.to_json() for config in configs}) == len(rows)
    assert "--config.model.strides=1,1" in cli("reproduce", "musicslots", "15", "jsb_multi/default")


def test_reproduce_gives_the_mean_and_deviation_of_its_runs(tmp_path, cli):
    args = ("musicslots", "14", "jazznet_single/sigm", "--size=tiny", "--seeds=2", "--workdir", tmp_path)
    report = cli.json(
        "reproduce", *args, "--config.steps=2", "--config.eval.examples=8", "--config.eval_every=0"
    )
    runs = [jaxslots.load(workdir) for workdir in sorted(tmp_path.rglob("seed-*"))]
    assert [(run.config.seed, run.config.model.mask) for run in runs] == [(0, "sigmoid"), (1, "sigmoid")]
    values = [jaxslots.evaluate(run, overrides={"probe.steps": 0})["note_mse"] for run in runs]
    found = [report[f"jazznet_single/sigm/test/note_mse/{name}"] for name in ("mean", "deviation", "paper")]
    assert found == [statistics.fmean(values), statistics.stdev(values), 49.05]
