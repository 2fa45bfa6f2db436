"""Jointist's examples as the step makes them, from stored songs and on the sampler."""

import shutil

import jax
import numpy as np
import pytest

from jaxslots.data.songs.toy_songs import toy_bank
from jaxslots.errors import JaxslotsError
from jaxslots.io.audio import RATE
from jaxslots.music import note_table, rolls
from jaxslots.music.instruments import DRUMS, INSTRUMENTS
from jaxslots.music.midi_writer import to_midi
from jaxslots.music.names import pitch_hertz
from jaxslots.music.synthesis import player
from tests.helpers import make_task

BASS, FLUTE, VIOLIN = map(INSTRUMENTS.index, ("bass", "flute", "violin"))


def crops(task, count, split="train"):
    batch = jax.tree.map(lambda *rows: np.stack(rows), *(task.examples(split)[i] for i in range(count)))
    keys, make = jax.random.split(jax.random.key(0), count), jax.jit(task.make_crop, static_argnums=3)
    return jax.device_get(make(batch, task.constants(), keys, split == "train"))


def test_a_held_out_crop_has_the_songs_own_sound_and_notes():
    task = make_task("jointist:tiny", data__crop_seconds=6.144)  # It is longer than the songs.
    made, form = crops(task, 2, "test"), task.format
    for row in range(2):
        song = task.songs("test").read(row, 0, form.samples)
        np.testing.assert_allclose(made.mixture[row], song.mixture, atol=1e-6)
        assert np.flatnonzero(made.present[row]).tolist() == sorted(song.stems)
        for instrument, stem in song.stems.items():
            slot = made.instrument[row].tolist().index(instrument)
            wanted = rolls.to_rolls(
                song.notes[song.notes["instrument"] == instrument], form.frames, RATE / form.hop
            )
            np.testing.assert_array_equal(made.stems[row, slot], stem)
            np.testing.assert_allclose(made.onset[row, slot], wanted.onset, atol=1e-4)
            np.testing.assert_array_equal(made.frame[row, slot], wanted.frame)


def test_drawn_instruments_play_and_the_absent_one_does_not():
    settings = {"data__name": "toy_songs", "data__crop_seconds": 1.0, "sources__absent": 1}
    made = crops(make_task("jointist:paper", **settings), 32)
    playing = np.tile([1, 1, 1, 0], (32, 1))
    np.testing.assert_array_equal(np.take_along_axis(made.present, made.instrument, 1), playing)
    np.testing.assert_array_equal(made.frame[:, :4].any((2, 3)), playing)
    np.testing.assert_array_equal(made.stems.any(2), playing)
    # One that is drawn twice is in the mixture once.
    whole = [row for row in range(32) if len({*made.instrument[row, :3]}) == made.present[row].sum() == 2]
    errors = [made.mixture[row] - np.unique(made.stems[row], axis=0).sum(0) for row in whole]
    assert whole and np.abs(errors).max() < 1e-6


def test_resident_songs_give_the_examples_of_streamed_ones():
    tasks = [make_task("jointist:tiny", data__resident_mb=size, sources__band=2) for size in (0, 512)]
    streamed, resident = (crops(task, 24) for task in tasks)
    assert [task.example_shapes()["tracks"].dtype for task in tasks] == [np.int16, np.int32]
    jax.tree.map(np.testing.assert_array_equal, streamed, resident)


def test_each_stem_sounds_when_and_at_the_pitch_that_its_labels_say_whatever_its_source():
    task = make_task("jointist:tiny", data__synthesised=0.5, data__crop_seconds=2.048, sources__band=6)
    made, checked = crops(task, 48), 0
    assert 12 < sum(task.examples("train")[row]["is_synthesised"] for row in range(48)) < 36
    assert {*made.present.sum(1)} >= {1, 2, 3, 4}
    np.testing.assert_allclose(made.stems.sum(1), made.mixture, atol=1e-5)
    for row, slot in np.ndindex(made.instrument.shape):
        stem, frame = made.stems[row, slot], made.frame[row, slot]
        if made.instrument[row, slot] == DRUMS:
            assert slot == 0 or not frame.any()
            continue
        loud, sounding = stem.reshape(-1, 512)[:, :64].std(1) > 1e-3, frame.any(1)
        assert (loud != sounding).mean() < 0.22
        for time in np.flatnonzero((frame[:-4] * frame[4:] * frame[2:-2]).any(1) & (frame[2:-2].sum(1) == 1))[
            ::7
        ]:
            pitch = frame[time + 2].argmax() + rolls.LOWEST
            power = np.abs(np.fft.rfft(stem[512 * time :][:2048] * np.hanning(2048), RATE)) ** 2
            partials = np.rint(np.outer(pitch_hertz(pitch + np.arange(-2, 3)), (1, 2))).astype(int)
            assert power[partials].sum(1).argmax() == 2
            checked += 1
    assert checked > 100


def test_rooms_change_the_sound_and_keep_the_stems_true_to_the_mixture():
    task = make_task("jointist:tiny", augment__rooms=True, augment__remix=False, data__resident_mb=0)
    wet = crops(task, 16)
    dry = np.array([task.examples("train")[row]["tracks"][:-1, 0] for row in range(16)]) / 2**15
    level = wet.mixture.std(1)
    assert 1e-4 < ((wet.mixture - wet.stems.sum(1)).std(1) / level).max() < 0.08
    assert 4 <= ((wet.stems - dry).sum(1).std(1) > 0.1 * level).sum() <= 14


@pytest.fixture
def tunes(tmp_path):
    (folder := tmp_path / "midi").mkdir()
    for number in range(3):
        notes = note_table.table(
            [0.1] * 6, 0.6, [40 + number, 80, 20, 67, 36, 75], 100, [BASS, FLUTE, FLUTE, VIOLIN, DRUMS, DRUMS]
        )
        (folder / f"{number}.mid").write_bytes(to_midi(notes, 120))
    (folder / "cut.mid").write_bytes(b"MThd")
    return folder


def test_a_bank_trains_with_no_fluidsynth_and_from_one_small_file(tunes, tmp_path, monkeypatch, cli, capsys):
    toy_bank().save(tmp_path / "bank")
    monkeypatch.setattr("jaxslots.music.synthesis.single_notes.DEBIAN_SOUNDFONTS", ())
    monkeypatch.setattr(player, "library", None)
    data = {
        "name": "midi_songs",
        "synthesised": 1,
        "path": tunes,
        "bank": tmp_path / "bank",
        "held_out": "0.5,0",
    }
    task = make_task("jointist:tiny", **{f"data__{key}": value for key, value in data.items()})
    fingerprint = task.prepare()
    said = capsys.readouterr().err
    assert "the sampler plays the validation songs" in said and "cut.mid: not a readable" in said
    made = crops(task, 1, "validation")  # The bank has no violin, no claves and no flute so low.
    assert np.flatnonzero(made.present[0]).tolist() == [BASS, FLUTE, DRUMS]
    assert made.onset[0].any(1).sum() == 3

    flags = [f"--config.data.{key}={value}" for key, value in data.items()]
    cli("data", "jointist:tiny", *flags, "-o", file := tmp_path / "songs.zip")
    for folder in (tunes, tmp_path / "bank"):
        shutil.rmtree(folder)
    moved = make_task("jointist:tiny", data__path=file, data__dir=tmp_path / "elsewhere")
    assert moved.prepare() == fingerprint and file.stat().st_size < 100_000
    jax.tree.map(
        np.testing.assert_array_equal, *((its.examples("train")[5], its.constants()) for its in (task, moved))
    )


def test_songs_that_were_prepared_as_renderings_alone_still_train(tunes, soundfont, tmp_path, capsys):
    data = {"data__name": "midi_songs", "data__dir": tmp_path / "data", "data__renditions": 1}
    fingerprint = make_task("jointist:tiny", data__path=tunes, data__soundfonts=[soundfont], **data).prepare()
    task = make_task("jointist:tiny", data__synthesised=1, **data)
    assert task.prepare() == fingerprint and "its renderings are trained on" in capsys.readouterr().err
    assert task.examples("train")[0].keys() == task.example_shapes().keys() >= {"tracks"}


def test_midi_files_join_recorded_songs(tunes, tmp_path):
    toy_bank().save(tmp_path / "bank")
    data = {"data__midi_paths": [tunes], "data__bank": tmp_path / "bank"}
    task = make_task("jointist:tiny", data__synthesised=0.25, **data)
    assert task.split_size("train") == 16 + 3 and task.prepare() != make_task("jointist:tiny").prepare()
    assert 30 < sum(task.examples("train")[row]["is_synthesised"] for row in range(200)) < 70
    with pytest.raises(JaxslotsError, match=r"share data\.synthesised"):
        make_task("jointist:tiny", **data)
    with pytest.raises(JaxslotsError, match="nothing would train on toy_songs"):
        make_task("jointist:tiny", data__synthesised=1.0, **data).prepare()
