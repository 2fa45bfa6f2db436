"""Many recordings, on several devices and in several processes."""

import dataclasses
import gc
import itertools
import json
import shutil
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from matplotlib.figure import Figure

import jaxslots
from jaxslots import api
from jaxslots.io import progress
from jaxslots.music.parts import read_parts, sounding_notes
from tests.cli import fakes
from tests.helpers import cluster, finish, start

RATE = 16_000
PIANO = ("--model", "piano")
LOAD = api.load  # Gives a model that has compiled nothing yet.

pytestmark = pytest.mark.usefixtures("loaded_once")


@pytest.fixture(autouse=True)
def signatures_for_pictures(monkeypatch):
    """Drawing would take most of the time."""
    monkeypatch.setattr(Figure, "savefig", lambda self, file, **options: file.write(str(options).encode()))


@pytest.fixture
def models(monkeypatch):
    return fakes.install(monkeypatch)


def excerpts(folder, *seconds):
    """Different stretches of the example song."""
    (sound, rate), starts = soundfile.read(jaxslots.example("song")), np.cumsum([0, *seconds])
    folder.mkdir()
    for number, (first, last) in enumerate(itertools.pairwise(starts)):
        soundfile.write(folder / f"{number}.wav", sound[int(first * rate) : int(last * rate)], rate)
    return folder


def silences(folder, count, samples=9):
    """They cost a network nothing, and all have one name."""
    for number in range(count):
        (folder / f"{number:03}").mkdir(parents=True)
        soundfile.write(folder / f"{number:03}/a.wav", np.zeros(samples), RATE)
    return folder


def written(out):
    return [Path(line.split(": ")[0]).stem for line in out.splitlines()]


def contents(folder):
    """The numbers and labels of every result."""
    found = {}
    for path in folder.rglob("*"):
        if path.suffix == ".mid":
            found[path.name] = np.array(sounding_notes(read_parts(path)).tolist())
        elif path.suffix == ".wav":
            found[f"{path.parent.name}/{path.name}"] = soundfile.read(path)[0]
        elif path.suffix == ".json":
            summary = json.loads(path.read_text())
            tags = [probability for _, probability in sorted(summary["tag_probabilities"].items())]
            found[f"{path.name} {summary['key']}"] = np.array(summary["beats"] + tags)
    return found


def assert_alike(folder, other):
    expected, found = contents(folder), contents(other)
    assert found.keys() == expected.keys() and len(expected) > 1
    for name, values in expected.items():
        assert len(values)
        np.testing.assert_allclose(found[name], values, atol=2e-3, err_msg=name)


def test_two_devices_transcribe_a_folder_as_one_does(cli, tmp_path, stop_optimising):
    folder = excerpts(tmp_path / "in", 1.2, 12, 1.2)
    (folder / "1 bad.wav").write_text("not audio")
    status, out, _ = cli.run("transcribe", folder, "-o", tmp_path / "one")
    stop_optimising()
    process = start("transcribe", folder, "-o", tmp_path / "two", "--no-png", devices=2)
    two, err = finish(process, status=1)
    assert status == 1 and two == out.replace("/one/", "/two/") and err.count("error: ") == 1
    assert_alike(tmp_path / "one", tmp_path / "two")


@pytest.mark.parametrize(
    ("command", "model"),
    [("transcribe", "piano"), ("separate", "band"), ("separate", "speech"), ("analyze", "analysis")],
)
def test_batches_across_files_give_the_results_of_single_windows(
    cli, tmp_path, monkeypatch, stop_optimising, command, model
):
    folder = excerpts(tmp_path / "in", 1.2, 1.2)
    cli(command, folder, "-o", tmp_path / "single", "--model", model)
    stop_optimising()
    monkeypatch.setenv("JAXSLOTS_BATCH_SIZE", "2")
    monkeypatch.setattr(api, "load", LOAD)
    cli(command, folder, "-o", tmp_path / "batched", "--model", model)
    assert_alike(tmp_path / "single", tmp_path / "batched")


def test_two_processes_share_the_files_and_one_fails_alone(tmp_path):
    folder = silences(tmp_path / "in", 5)
    (folder / "003/a.wav").write_text("not audio")
    first, second = (
        start("transcribe", folder, "-o", tmp_path / "out", *PIANO, *flags, "--no-png")
        for flags in cluster(2)
    )
    assert written(finish(first)[0]) == ["a", "a-3", "a-5"]
    out, err = finish(second, status=1)
    assert written(out) == ["a-2"] and "003/a.wav: not readable" in err


def slurm(monkeypatch, **variables):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))


@pytest.mark.parametrize("tasks", [range(3), range(1, 4), range(2, 9, 3)], ids=str)
def test_the_tasks_of_a_slurm_array_take_each_file_once(cli, tmp_path, monkeypatch, models, tasks):
    folder, shares = silences(tmp_path / "in", 4), []
    for task in tasks:
        slurm(monkeypatch, ID=task, MIN=tasks[0], MAX=tasks[-1], STEP=tasks.step, COUNT=len(tasks))
        shares.append(written(cli("transcribe", folder, "-o", tmp_path / "out")))
    assert shares == [["a", "a-4"], ["a-2"], ["a-3"]]


def test_an_array_gives_way_to_a_shard_and_to_one_named_file(cli, tmp_path, monkeypatch, models):
    folder, options = silences(tmp_path / "in", 3), ("-o", tmp_path / "out")
    slurm(monkeypatch, ID=5, MIN=1, MAX=9, STEP=1, COUNT=3)
    assert "give --shard" in cli.error("transcribe", folder, *options)
    assert written(cli("transcribe", folder / "000/a.wav", *options)) == ["a"]
    assert written(cli("transcribe", folder, *options, "--shard", "1/2")) == ["a-2"]
    assert cli("transcribe", folder, *options, "--shard", "7/8") == ""
    for text in ("2/2", "1", "a/b", "0/0"):
        assert "write it as I/N" in cli.error("transcribe", folder, *options, "--shard", text)


@pytest.mark.parametrize(
    ("command", "model", "lost"),
    [
        ("transcribe", "band", "a-2.png"),
        ("separate", "speech", "a-2"),
        ("separate", "band", "a-2/bass.wav"),
        ("notes", "chords", "a-2/note-2.wav"),
        ("analyze", "analysis", "a-2.timeline.png"),
        ("analyze", "analysis", "a-2.key.lab"),
    ],
)
def test_skip_existing_does_only_what_is_unfinished(cli, tmp_path, models, command, model, lost):
    out = tmp_path / "out"
    arguments = (command, silences(tmp_path / "in", 3), "-o", out, "--model", model, "--skip-existing")
    shard = () if command == "notes" else ("--shard", "0/2")
    assert written(cli(*arguments, *shard) + cli(*arguments)) == (
        ["a", "a-3", "a-2"] if shard else ["a", "a-2", "a-3"]
    )
    whole = sorted(out.rglob("*"))
    (shutil.rmtree if (out / lost).is_dir() else Path.unlink)(out / lost)
    assert written(cli(*arguments)) == ["a-2"] and sorted(out.rglob("*")) == whole
    assert cli(*arguments) == ""


@pytest.mark.parametrize(("command", "model"), [("transcribe", "band"), ("analyze", "analysis")])
def test_a_result_without_its_picture_is_whole_only_with_no_png(cli, tmp_path, models, command, model):
    out = tmp_path / "out"
    arguments = (command, silences(tmp_path / "in", 1), "-o", out, "--model", model, "--skip-existing")
    assert written(cli(*arguments, "--no-png")) == ["a"] and not any(out.glob("*.png"))
    assert cli(*arguments, "--no-png") == ""
    assert written(cli(*arguments)) == ["a"] and any(out.glob("*.png"))


def test_one_file_is_decoded_while_one_is_computed_and_one_is_written(cli, tmp_path, monkeypatch, models):
    together, separate = threading.Barrier(3, timeout=60), models["band"].stems

    def stems(source):
        def meet(name):
            return source.name.endswith(name) and together.wait()

        def blocks(made):
            meet("0.wav")  # The writer asks for them.
            yield from made

        meet("2.wav")
        result = separate(source)
        meet("1.wav")
        return dataclasses.replace(result, blocks=blocks(result.blocks))

    monkeypatch.setattr(models["band"], "stems", stems)
    songs = [fakes.record(tmp_path / f"{take}.wav", take) for take in range(3)]
    assert written(cli("separate", *songs, "-o", tmp_path / "out")) == ["0", "1", "2"]


def test_files_overlap_and_any_failure_costs_only_its_file(cli, tmp_path, monkeypatch, models):
    together, transcribe = threading.Barrier(3, timeout=60), models["band"].transcribe
    errors = {"b": ZeroDivisionError("a bug"), "c": RuntimeError("RESOURCE_EXHAUSTED: 9 GB")}

    def failing(source):
        result = transcribe(source)
        together.wait()
        if error := errors.get(Path(source.name).stem):
            raise error
        return result

    monkeypatch.setattr(models["band"], "transcribe", failing)
    songs = [fakes.record(tmp_path / f"{name}.wav", 0) for name in "abcdef"]
    status, out, err = cli.run("transcribe", *songs, "-o", tmp_path / "out")
    bug, memory = err.splitlines()
    assert status == 1 and written(out) == [*"adef"] and "b.wav: unexpected ZeroDivisionError: a bug" in bug
    assert "c.wav: out of memory" in memory


def test_an_interrupt_stops_the_files_in_progress_and_starts_no_more():
    together, begun, ended = threading.Barrier(2, timeout=60), [], []

    def work(name):
        begun.append(name)
        if name in "ab":
            together.wait()
        if name == "a":
            raise KeyboardInterrupt
        for _ in progress.bar(range(6000), "waiting"):
            threading.Event().wait(0.01)
        ended.append(name)

    with pytest.raises(KeyboardInterrupt):
        list(progress.map_in_threads(work, "abcdef", 2))
    assert not ended and {*begun} <= {*"abc"}


def test_only_the_awaited_file_shows_its_progress(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 1e-9)
    second_is_done = threading.Event()

    def work(name):
        if name == "first":
            second_is_done.wait(60)
        list(progress.bar(range(5), name))
        second_is_done.set()

    list(progress.map_in_threads(work, ["first", "second"], 2))
    err = capsys.readouterr().err
    assert "first: 100%" in err and "second" not in err


def test_more_files_take_no_more_memory(cli, tmp_path):
    def peak(count):
        folder = silences(tmp_path / str(count), count, 10 * RATE)
        gc.collect()
        tracemalloc.start()
        cli("transcribe", folder, "-o", tmp_path / "out", *PIANO, "--no-png")
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(2)  # Loads the model.
    # Three files are in work at once. Holding on to the samples and activations of 30 would add 36 MB.
    assert peak(30) < 3.5 * peak(1)
