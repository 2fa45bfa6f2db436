"""What a shipped model is scored on, given only a user's folder. tests/cli/test_own_code.py tries every model."""

import numpy as np
import pytest

import jaxslots
from jaxslots.data.songs.toy_songs import toy_song
from jaxslots.music.names import pitch_hertz
from tests.data.test_own_files import write
from tests.data.test_singing import sing
from tests.helpers import shipped


def notes(folder, pitches=(60, 64, 65)):
    for pitch in pitches:
        write(
            folder / f"flute_{pitch}.wav", np.sin(2 * np.pi * pitch_hertz(pitch) * np.arange(16000) / 16000)
        )


@pytest.fixture
def scored(monkeypatch, tmp_path):
    """The task that would score a model on `tmp_path`."""
    monkeypatch.setattr("jaxslots.training.evaluator.evaluate", lambda task, *_: task)
    return lambda model, **data: jaxslots.evaluate(
        shipped(model), overrides={"data": {"path": str(tmp_path), **data}}
    )


def test_a_table_of_tags_chooses_magnatagatune(scored, tmp_path):
    write(tmp_path / "f/a.wav", toy_song(1).mixture)
    write(tmp_path / "annotations_final.csv", b"clip_id\tpiano\tmp3_path\n1\t1\tf/a.wav\n")
    task = scored("analysis")
    assert task.config.data.name == "magnatagatune" and task.split_size("test") == 1


def test_chords_are_scored_on_the_users_notes_alone(scored, tmp_path):
    notes(tmp_path)
    task = scored("chords", chords=50)
    rows = {row for example in task.examples("test") for row in example["notes"] if row >= 0}
    assert sorted(task.dataset.bank.pitch[list(rows)]) == [60, 64]


def test_notes_of_no_held_out_pitch_are_not_replaced_by_the_packaged_ones(scored, tmp_path, capsys):
    notes(tmp_path, (25,))  # Under the packaged bank.
    task = scored("chords", chords=50)
    assert max(task.dataset.bank.pitch[task.examples("test")[i]["notes"][0]] for i in range(50)) <= 28
    assert "all of them are scored" in capsys.readouterr().err


def test_vocals_scores_the_test_folder_whoever_its_own_singers_were(scored, tmp_path):
    for seed, name in enumerate(("train/amy_1", "validation/bob_1", "test/cat_1")):
        sing(tmp_path / name, seed)
    assert [song.name for song in scored("vocals").open("test").songs.infos] == ["sung/test/cat_1"]
