"""Builds that are killed or shared, and prepared data that is used where its sources are not."""

import json
import os
import pwd
import shutil
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxslots.data import manifests
from jaxslots.data.songs.toy_songs import ToySongs, toy_song
from jaxslots.devices import cores
from jaxslots.errors import JaxslotsError
from jaxslots.music import midi_writer
from jaxslots.music.bank import FLUIDR3
from jaxslots.music.synthesis import player
from tests.data.test_chords import chorales
from tests.data.test_piano import record, tune
from tests.data.test_speech import write
from tests.helpers import finish, make_task, start, wait_for
from tests.training.test_formats import FIXTURES, unpack

# Shards of two songs, in a process that hangs in the middle of its third.
HANGS = """
import threading
from jaxslots.data.songs import toy_songs
toy_songs.ToySongs.shard_size, make = 2, toy_songs.toy_song
toy_songs.toy_song = lambda seed: threading.Event().wait() if seed == 5 else make(seed)
"""


def test_a_killed_build_is_finished_by_those_that_share_it_and_gives_the_same_records(tmp_path, monkeypatch):
    whole = make_task("jointist:tiny").data.open("train")
    made, others_done = [], threading.Event()

    def make(seed):
        made.append(seed)
        if seed == 15:
            others_done.set()
        return toy_song(seed)

    monkeypatch.setattr("jaxslots.data.songs.toy_songs.toy_song", make)
    monkeypatch.setattr(ToySongs, "shard_size", 2)
    builders = [ToySongs(tmp_path, "train") for _ in range(2)]
    folder = Path(builders[0].data_dir)
    sharers = [threading.Thread(target=builder.prepare, daemon=True) for builder in builders]
    process = start("data", "jointist:tiny", f"--config.data.dir={tmp_path}", prelude=HANGS)
    try:
        wait_for(
            lambda: any(folder.glob("progress/*1-of-00008.json")) and any(folder.glob("*/*.tmp")), process
        )
        for sharer in sharers:
            sharer.start()
        wait_for(others_done.is_set, process)
        assert 4 not in made and not (folder / "dataset_info.json").exists()  # That shard is taken.
    finally:
        process.kill()
    finish(process, -9)
    for sharer in sharers:
        sharer.join()
    assert sorted(made) == list(range(4, 16)) and not (folder / "progress").exists()
    for builder in (*builders, ToySongs(tmp_path, "train")):
        assert builder.songs.infos == whole.songs.infos
        jax.tree.map(np.testing.assert_array_equal, list(builder.split("train")), list(whole.split("train")))


def write_midi(folder, count):
    folder.mkdir(parents=True)
    for number in range(count):
        (folder / f"{number}.mid").write_bytes(midi_writer.to_midi(tune(number, 8), 120))
    return folder


def chords(folder, soundfont):
    bank = shutil.copytree(FLUIDR3, folder / "bank")
    index = json.loads((bank / "notes.json").read_text())
    (bank / "notes.json").write_text(json.dumps({**index, "peak": index["peak"] / 2}))
    return "musicslots:tiny", {"name": "jsb_single", "path": chorales(folder / "jsb.json", 30), "bank": bank}


def speech(folder, soundfont):
    for number in range(6):
        write(folder / f"{number}" / "a.wav", number)
    (folder / "SPEAKERS.TXT").write_text("".join(f"{number} | {'FM'[number % 2]}\n" for number in range(6)))
    return "audioslots:tiny", {"name": "speakers", "path": folder}


def piano(folder, soundfont):
    for number in range(3):
        record(folder / "own" / f"{number}", tune(number, 8))
    (font := folder / "font.sf2").symlink_to(soundfont)
    played = {"midi_paths": [write_midi(folder / "midi", 1)], "soundfonts": [font], "rendition_seconds": 2}
    return "demix:tiny", {"name": "own_piano", "path": folder / "own", "canonical": font, **played}


def annotated(folder, soundfont):
    for number in range(3):
        write(folder / f"{number}.wav", number)
        (folder / f"{number}.lab").write_text("0 0.5 C")
    return "analysis:tiny", {"name": "annotated_audio", "path": folder}


def seen_by(task):
    """All that a run takes from its data."""
    splits = ("train", "validation", "test")
    found = [
        task.prepare(),
        *map(task.prepare_split, splits),
        *map(task.split_size, splits),
        task.constants(),
    ]
    sexes = task.open("test").sexes if task.name == "audioslots" else {}
    return jax.tree.leaves([found, sexes, [dict(task.examples(split)[0]) for split in splits]])


@pytest.mark.parametrize("family", [chords, speech, piano, annotated])
def test_every_family_runs_from_prepared_data_alone(family, tmp_path, soundfont, monkeypatch):
    """Songs are in the tests of buckets."""
    (folder := tmp_path / "sources").mkdir()
    config, data = family(folder, soundfont)
    settings = {f"data__{key}": value for key, value in data.items()}
    with monkeypatch.context() as nameless:  # As under `docker run --user 54321`.
        nameless.setattr(pwd, "getpwuid", {}.__getitem__)
        expected = seen_by(make_task(config, data__dir=tmp_path / "data", **settings))
    shutil.rmtree(folder)
    moved = (tmp_path / "data").rename(tmp_path / "moved")
    monkeypatch.setattr(player, "library", None)
    unnamed = {key: value for key, value in settings.items() if key[6:] not in ("path", "bank", "soundfonts")}
    for given in (settings, unnamed):
        np.testing.assert_equal(seen_by(make_task(config, data__dir=moved, **given)), expected)


def test_the_wrong_prepared_data_is_never_taken(tmp_path, monkeypatch):
    def task(**settings):
        return make_task("analysis:tiny", data__name="annotated_audio", **{"data__dir": root, **settings})

    def refused(cause, split="train", **settings):
        with pytest.raises(JaxslotsError, match=cause):
            task(**settings).prepare_split(split)

    root, first, second = tmp_path / "data", tmp_path / "first", tmp_path / "second"
    annotated(first, None)
    fingerprint = task(data__path=first).prepare()
    task(data__path=first, data__dir="").prepare()
    refused("set --config.data.path", data__dir="")
    refused("typo is not a folder; nor does", data__path=tmp_path / "typo")
    refused("data.dir=gs://", data__path="gs://bucket/audio")
    refused(r"data.held_out was \[0.05, 0.1\] and is now \[0.0, 0.5\]", data__held_out=(0, 0.5))
    refused("no 'test' split", "test")
    for file in first.glob("*.lab"):  # Sources that are here, and at fault.
        file.unlink()
    refused("has no recordings with annotations", data__path=first)
    annotated(second, None)
    assert task(data__path=second).prepare() != fingerprint
    shutil.rmtree(first)
    refused("several sources.*first.*second")
    assert task(data__path=first).prepare() == fingerprint

    shutil.rmtree(root / "annotated_audio" / fingerprint)
    refused("is gone", data__path=first)
    manifest = next((root / "manifests").iterdir())
    manifest.write_text(json.dumps({"format_version": manifests.FORMAT_VERSION + 1}))
    refused("upgrade")
    manifest.write_text("{")
    refused("not a manifest")


def test_a_manifest_of_version_1_finds_its_data(tmp_path):
    data = unpack(FIXTURES / "songs-1.tar.gz", tmp_path) / "data"
    shutil.copytree(FIXTURES / "manifests-1", data / "manifests")
    song = make_task("jointist:tiny", data__name="own_songs", data__dir=data).songs("train").read(0)
    np.testing.assert_array_equal(song.mixture, np.load(tmp_path / "expected.npz")["mixture"])


def test_builders_count_the_jobs_cores(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    for granted, expected in (("", 6), ("4", 4), ("64", 6)):
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", granted)
        assert cores.usable_cores() == expected
