"""Which files a command may replace, and what its results are named."""

import errno
import io
import json
import os
import re
import shutil
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import numpy as np
import pytest
import soundfile

from jaxslots.cli.main import main
from tests.cli import fakes
from tests.cli.fakes import record

# The file of each command's result that a user would edit.
EDITED = {"transcribe": ".mid", "analyze": ".chords.lab", "separate": "/bass.wav", "notes": "/notes.json"}

every_command = pytest.mark.parametrize("command", EDITED)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    fakes.install(monkeypatch)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(cli):
    """Returns the names of the results, and standard error."""

    def run(*arguments, output="out"):
        status, out, err = cli.run(*arguments, "-o", output)
        assert status == 0, err
        return [Path(line.split(": ")[0]).stem for line in out.splitlines()], err

    return run


def contents(folder="out"):
    paths = (path for path in Path(folder).rglob("*") if path.is_file() and ".jaxslots" not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def albums(*names):
    return [record(Path(name, "01.wav"), ord(name)) for name in names]


@every_command
def test_recordings_of_one_name_stay_apart_and_keep_their_names(run, command):
    albums("B", "C", "A")
    assert run(command, "B") == (["01"], "")
    first = contents()
    names, err = run(command, "C")
    assert names == ["01-2"] and "another recording" in err and first.items() < contents().items()
    assert run(command, "A", "B", "C", "--skip-existing")[0] == ["01-3"]
    assert run(command, "C", "A", "B") == (["01-2", "01-3", "01"], "")
    assert run(command, "A", "B", "C", "--overwrite")[0] == ["01-3", "01", "01-2"]


@every_command
def test_a_changed_result_is_kept_until_overwrite_is_given(run, command):
    song, edited = record(Path("song.wav"), 0), Path(f"out/song{EDITED[command]}")
    run(command, song)
    edited.write_bytes(mine := edited.read_bytes() + b" ")
    assert run(command, song, "--skip-existing")[0] == []
    names, err = run(command, song)
    assert names == ["song-2"] and f"{edited}, which has other content" in err
    assert run(command, song) == (["song-2"], "") and edited.read_bytes() == mine
    assert run(command, song, "--overwrite")[0] == ["song"] and edited.stat().st_size == len(mine) - 1


@every_command
def test_results_among_the_inputs_are_not_taken_for_recordings(run, command):
    record(Path("song.wav"), 0)
    options = ["--format", "mp3"] if command in ("separate", "notes") else []
    assert run(command, ".", *options, output=".")[0] == ["song"]
    names, err = run(command, ".", *options, output=".")
    assert names == ["song"] and "that earlier runs wrote" in err and "not recordings" not in err


@every_command
def test_a_result_without_a_record_is_ours_only_if_it_is_what_we_would_write(run, command):
    a, b = albums("A", "B")
    run(command, a)
    shutil.rmtree("out/.jaxslots")
    for path in Path("out").rglob("*.wav"):  # As if written at another time.
        content = path.read_bytes()
        path.write_bytes(re.sub(rb"(?s)(PEAK.{8})....", rb"\1\0\0\0\0", content, count=1))
    before = contents()
    assert run(command, b, "--skip-existing")[0] == ["01-2"] and before.items() < contents().items()
    shutil.rmtree("out/.jaxslots")
    assert run(command, a) == (["01"], "") and run(command, b)[0] == ["01-2"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("transcribe", "transcribe --instruments bass"),
        ("transcribe --no-png", "transcribe --tempo 90"),
        ("separate", "separate --instruments drums"),
        ("separate --model speech", "separate --model speech --speakers 3"),
        ("notes", "notes --model 3"),
    ],
)
def test_other_options_replace_nothing_and_no_result_is_written_twice(run, first, second):
    song = record(Path("song.wav"), 0)
    run(*first.split(), song)
    before = contents()
    names, err = run(*second.split(), song)
    assert names == ["song-2"] and "--overwrite" in err and before.items() < contents().items()
    paths = [Path("out", name) for name in contents()]
    for path in paths:
        os.utime(path, (0, 0))
    assert run(*first.split(), song) == (["song"], "") and run(*second.split(), song) == (["song-2"], "")
    assert len(contents()) == len(paths) and not any(path.stat().st_mtime for path in paths)
    for name in before:
        Path("out", name).unlink()
    assert run(*second.split(), song)[0] == ["song-2"]


@every_command
def test_overwrite_replaces_the_file_that_the_message_named(run, command):
    (mine := Path(f"out/song{EDITED[command]}")).parent.mkdir(parents=True)
    mine.write_text("mine")
    names, err = run(command, song := record(Path("song.wav"), 0))
    assert names == ["song-2"] and f"{mine}, which has other content" in err and mine.read_text() == "mine"
    assert run(command, song, "--overwrite")[0] == ["song"] and mine.read_bytes() != b"mine"


def test_overwriting_keeps_other_stems_and_removes_spare_notes_and_speakers(run):
    song = record(Path("song.wav"), 0)
    run("separate", song, "--instruments", "voice")
    voice = contents()["song/voice.wav"]
    _, err = run("separate", song, "--instruments", "drums", "--skip-existing", "--overwrite")
    assert contents()["song/voice.wav"] == voice and "song/drums.wav" in contents()
    assert "kept" in err and "voice.wav" in err

    run("notes", song, "--model", 3, output="notes")
    Path("notes/song/note-3.wav").write_text("mine")
    _, err = run("notes", song, "--model", 1, "--overwrite", output="notes")
    assert sorted(contents("notes/song")) == ["note-1.wav", "note-3.wav", "notes.json"]
    assert "removed" in err and "note-2.wav" in err

    for count in (3, 1):
        run("separate", song, "--model", "speech", "--speakers", count, "--overwrite", output="talk")
    assert sorted(contents("talk/song")) == ["residual.wav", "speaker_1.wav", "speakers.rttm"]
    run("separate", song, "--model", "speech", "--format", "mp3", "--overwrite", output="talk")
    assert {"speaker_1.wav", "speaker_1.mp3"} <= contents("talk/song").keys()


def test_a_record_cannot_have_a_file_outside_its_folder_removed(run):
    run("notes", song := record(Path("song.wav"), 0), "--model", 3)
    shutil.copy("out/song/note-3.wav", "mine.wav")
    stored = Path("out/.jaxslots/song.record")
    stored.write_text(stored.read_text().replace("song/note-3.wav", "song/../../mine.wav"))
    run("notes", song, "--model", 1, "--overwrite")
    assert Path("mine.wav").exists() and not Path("out/song/note-2.wav").exists()


def test_overwrite_loses_no_result_of_its_own_run(run):
    songs = [record(Path(name), take) for take, name in enumerate(["A/a.wav", "B/a.wav", "C/a-2.wav"])]
    run("transcribe", *songs[:2], "--no-png")
    Path("B").rename("Z")
    names, _ = run("transcribe", "A", "Z", "C", "C/a-2.wav", "--no-png", "--overwrite")
    assert names == ["a", "a-2", "a-2-2"] and len(set(contents().values())) == 3


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("transcribe", "a.mid"),
        ("transcribe", "a.png"),
        ("analyze", "a.json"),
        ("separate", "a"),
        ("separate", "residual/residual.wav"),
        ("notes", "note-1/note-1.wav"),
    ],
)
def test_an_input_is_never_replaced(run, command, name):
    before = record(path := Path("out", name), 0).read_bytes()
    assert run(command, path, "--overwrite")[0] == [f"{path.stem}-2"] and path.read_bytes() == before


@every_command
def test_names_that_are_too_long_or_not_text_still_get_a_result(run, command):
    paths = [Path("\u00e9" * 126 + ".au"), Path(os.fsdecode(b"caf\xe9.wav"))]
    for path in paths:
        record(Path("a"), 0).rename(path)
    assert len(run(command, *paths)[0]) == 2 and run(command, *paths, "--skip-existing")[0] == []


def test_a_folder_of_stems_is_an_input_if_it_is_named(run):
    run("separate", record(Path("song.wav"), 0))
    assert run("transcribe", ".")[0] == ["song"] and run("transcribe", "out/song")[0] == ["bass", "residual"]


def test_overwrite_takes_over_from_another_recording_but_spares_inputs(run):
    a, b = albums("A", "B")
    run("separate", a, "--instruments", "voice,drums")
    Path("out/01/drums.wav").write_text("mine")
    assert run("separate", b, "--overwrite")[0] == ["01"]
    assert sorted(contents()) == ["01/bass.wav", "01/drums.wav", "01/residual.wav"]
    assert run("separate", b, "out/01/bass.wav", "--overwrite")[0] == ["01-2", "bass"]


def test_the_folder_and_the_recordings_may_move(run):
    albums("B", "C")
    run("transcribe", "B", "C")
    Path("out").rename("results")
    Path("B").rename("Z")
    Path("C").rename("Y")
    assert run("transcribe", "Y", "Z", "--skip-existing", output="results")[0] == []
    albums("A")
    assert run("transcribe", "A", "Y", "Z", "--overwrite", output="results")[0] == ["01-3", "01-2", "01"]
    Path("Y").rename("B")
    names, _ = run("transcribe", "B", "--tempo", 90, "--overwrite", output="results")
    assert names == ["01-2"]


def test_another_take_or_excerpt_is_another_recording(run):
    run("separate", song := record(Path("song.wav"), 0, seconds=2))
    assert run("separate", song, "--start", "0:00.5", "--duration", 1, "--skip-existing")[0] == ["song-2"]
    whole, excerpt = (soundfile.read(f"out/{name}/bass.wav")[0] for name in ("song", "song-2"))
    np.testing.assert_array_equal(excerpt, whole[fakes.RATE // 2 :][: fakes.RATE])
    times = song.stat()
    os.utime(record(song, 1, seconds=2), ns=(times.st_atime_ns, times.st_mtime_ns))
    assert run("separate", song, "--skip-existing")[0] == ["song-3"]


def test_names_that_differ_only_in_case_or_accents_stay_apart(run):
    spellings = ["Caf\u00e9", "caf\u00e9", "Cafe\u0301"]
    for take, (spelling, number) in enumerate(zip(spellings, ("", "-2", "-3"), strict=True)):
        assert run("transcribe", record(Path(f"{take}/{spelling}.wav"), take))[0] == [spelling + number]


def test_commands_that_run_at_once_lose_nothing():
    songs = albums(*"ABCDEF")
    with ThreadPoolExecutor(len(songs)) as pool:
        assert not any(pool.map(lambda song: main(["transcribe", str(song), "-o", "out", "--no-png"]), songs))
    assert len(set(contents().values())) == len(songs)


@pytest.mark.parametrize(("command", "ending"), [("transcribe", ".MIDI"), ("analyze", ".json")])
def test_the_output_may_be_one_file(run, cli, command, ending):
    (a, b), file = albums("A", "B"), f"out/tune{ending}"
    assert [run(command, song, output=file)[0] for song in (a, a, b)] == [["tune"], ["tune"], ["tune-2"]]
    before = contents()
    assert sorted(before) == [f"tune-2{ending}", f"tune{ending}"]
    run(command, b, "--overwrite", output=file)
    assert Path(file).read_bytes() == before[f"tune-2{ending}"]
    assert "names one file" in cli.error(command, a, b, "-o", file)
    run(command, a, b, output=f"folder{ending}/")
    assert Path(f"folder{ending}").is_dir()


@every_command
def test_standard_input_is_a_recording(run, monkeypatch, command):
    def piped(path, *options):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
        return run(command, "-", *options)[0]

    a, b = albums("A", "B")
    assert [piped(a), piped(b), piped(a), piped(b, "--skip-existing")] == [
        ["stdin"],
        ["stdin-2"],
        ["stdin"],
        [],
    ]


def test_a_folder_gives_all_that_can_be_decoded_and_counts_the_rest(run):
    for take, name in enumerate(["a.wav", "b.take1", "c", "d.ts", "e.wav.~1~"]):
        record(Path("in", name), take)
    for name in ("code.ts", "notes.txt", "empty"):
        Path("in", name).write_text(name * 100 * (name != "empty"))
    names, err = run("transcribe", "in")
    assert names == ["a", "b", "c", "d"] and "passed over 4 file(s)" in err


def test_mistakes_in_the_options_are_named(cli, monkeypatch):
    song = record(Path("song.wav"), 0, channels=3)
    monkeypatch.setattr(sys, "stdin", types.SimpleNamespace(isatty=lambda: True))
    for options, message in [
        (("--start", "-1"), "from 0 up"),
        (("--start", "nan"), "from 0 up"),
        (("--start", "9"), "ends at 0.050 s"),
        (("--duration", "0"), "more than 0"),
        (("--format", "flac", "--bits", 32), "flac takes 16 or 24 bits"),
        (("--format", "mp3", "--bits", 16), "no bit depth"),
        (("--format", "mp3"), "at most 2 channels"),
        (("-",), "nothing is piped"),
    ]:
        assert message in cli.error("separate", song, *options, "-o", "out")
    assert "song.wav is a file" in cli.error("separate", song, "-o", "song.wav/out")
    assert not contents()


def test_a_full_or_read_only_disk_is_named_and_changes_nothing(run, cli, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    run("transcribe", song := record(Path("song.wav"), 0))
    before = contents()
    monkeypatch.setattr(os, "fsync", full)
    assert "out: No space left" in cli.error("transcribe", song, "-o", "out", "--tempo", 90)
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    assert "read-only" in cli.error("transcribe", song, "-o", "out")
    assert run("transcribe", song, "--skip-existing")[0] == [] and contents() == before


def test_a_drive_without_locks_takes_results(run, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert run("transcribe", *albums("A", "B"))[0] == ["01", "01-2"]


def test_shards_that_start_at_different_times_agree_on_the_names(run):
    songs = albums(*"ABCD")
    assert run("transcribe", *songs, "--shard", "1/2")[0] == ["01-2", "01-4"]
    assert run("transcribe", *songs, "--shard", "0/2", "--skip-existing")[0] == ["01", "01-3"]


def test_a_record_of_version_1_is_read_and_others_are_not_trusted(run, cli):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/results-1", ".", dirs_exist_ok=True)
    for command in (["transcribe", "--no-png"], ["analyze", "--no-png"], ["separate"]):
        assert run(*command, ".", "--skip-existing")[0] == []
    before = contents()
    assert run("separate", "song.wav", "--format", "flac")[0] == ["song"]
    assert run("transcribe", "song.wav")[0] == ["song-2"] and before.items() < contents().items()
    assert run("analyze", record(Path("B/song.wav"), 1))[0] == ["song-3"]
    stored = Path("out/.jaxslots/song.record")
    stored.write_text(json.dumps({"version": 2}))
    assert "newer jaxslots" in cli.error("transcribe", "song.wav", "-o", "out")
    stored.write_text("{")
    assert run("transcribe", "song.wav", "--no-png")[0] == ["song-2"] and before.items() < contents().items()
