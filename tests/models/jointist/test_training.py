import shutil

import filelock
import jax
import numpy as np
import pytest
import soundfile

from jaxslots import api
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.toy_songs import toy_song
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.metrics.separation import sdr
from jaxslots.models.init_from import first_variables
from jaxslots.models.jointist import refinement, scores
from jaxslots.models.jointist.tables import TABLES
from jaxslots.music import note_table
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.training import export
from tests.helpers import logged, make_task


@pytest.fixture(scope="module")
def trained(shared):
    workdir = shared / "jointist-run"
    with filelock.FileLock(f"{workdir}.lock"):
        if not (workdir / "checkpoints" / "230").exists():
            api.train(
                api.get_config("jointist:tiny", {"steps": 230, "optimizer.learning_rate": 0.01}), workdir
            )
    return workdir


def test_it_learns_to_recognise_transcribe_and_separate(cli, trained, tmp_path):
    scores = cli.json("evaluate", trained, "--plot", tmp_path / "scores.png")
    assert (
        scores["weighted_map"] > 0.95 and scores["onset_f1"] > 0.8 and scores["instrument_onset_f1"] > 0.7
    ), scores
    assert scores["sdr"] > 8 and scores["sdr/bass"] > 5, scores
    # These songs are shorter than a clip, so their clips are the whole of them.
    for name in ("sdr", "piece_sdr", "instrument_sdr"):
        assert scores[f"clip_{name}"] == pytest.approx(scores[name], abs=0.01)
    by_instrument = [value for name, value in scores.items() if name.startswith("sdr/")]
    assert scores["instrument_sdr"] == pytest.approx(np.mean(by_instrument))
    assert (tmp_path / "scores.png").stat().st_size and any((trained / "figures").glob("rolls-*.png"))
    assert logged(trained)[-1]["validation/onset_f1"] > 0.7


def test_refined_masks_hold_across_the_sections_of_a_long_recording(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(refinement, "_SECTION_CHUNKS", 2)
    api.export(trained, path := tmp_path / "refining.safetensors", {"eval.refine_rounds": 8})
    song = toy_song(201)
    names, sound = [INSTRUMENTS[i] for i in song.stems], np.tile(song.mixture, 4)
    plain, refined = (api.load(model).separate(sound, RATE, instruments=names) for model in (trained, path))
    for name, stem in zip(names, song.stems.values(), strict=True):
        assert not np.allclose(plain[name], refined[name], atol=1e-4)
        before, after = (min(sdr(stem, part) for part in np.split(its[name], 4)) for its in (plain, refined))
        assert after > max(before - 1, 3), name


@pytest.mark.usefixtures("unoptimised")
def test_init_from_takes_the_modules_that_both_have(trained, tmp_path):
    api.export(trained, whole := tmp_path / "whole.safetensors")
    task = make_task("jointist:tiny", model__modules="T", init_from=whole)
    export.write(task.model(first_variables(task)), alone := tmp_path / "alone.safetensors")
    before = api.load(trained).variables["params"]
    after = first_variables(make_task("jointist:tiny", model__modules="TS", init_from=alone))["params"]
    assert after.keys() == before.keys() - {"recognizer"}
    jax.tree.map(np.testing.assert_array_equal, after["trunk"], before["trunk"])
    assert not np.allclose(after["separator"]["broad"]["kernel"], before["separator"]["broad"]["kernel"])
    with pytest.raises(JaxslotsError, match="do not fit the config"):
        first_variables(make_task("jointist:tiny", model__channels=4, init_from=alone))


@pytest.mark.usefixtures("unoptimised")
def test_note_detail_joins_a_trained_network_without_changing_its_notes(trained):
    task, sound = make_task("jointist:tiny", model__detail=8, init_from=trained), toy_song(201).mixture
    grown = task.model(first_variables(task))
    assert "note_detail" in grown.variables["params"]
    before, after = (model.transcribe(sound, RATE).notes for model in (api.load(trained), grown))
    assert len(before) > 3 and [note.instrument for note in after] == [note.instrument for note in before]
    np.testing.assert_allclose([note[:3] for note in after], [note[:3] for note in before], atol=1e-4)


@pytest.mark.usefixtures("unoptimised")
def test_the_papers_networks_take_instruments_from_the_user_or_another_model(cli, trained, tmp_path):
    task, song = make_task("jointist:paper", model__narrowing=16, data__name="toy_songs"), toy_song(201)
    ones = jax.tree.map(
        lambda array: np.full(array.shape, 0.01, "f"), jax.eval_shape(task.init, jax.random.key(0))
    )
    export.write(task.model(ones), paper := tmp_path / "paper.safetensors")
    soundfile.write(audio := tmp_path / "song.wav", song.mixture, RATE, "FLOAT")
    assert "has no recognizer" in cli.error("separate", audio, "-o", tmp_path, "--model", paper)
    cli("separate", audio, "-o", tmp_path, "--model", paper, "--recognizer", trained)
    stems = {path.stem: audio_io.read(path).samples[:, 0] for path in (tmp_path / "song").iterdir()}
    assert stems.keys() == {*api.load(trained).recognize(audio), "residual"}
    np.testing.assert_allclose(sum(stems.values()), song.mixture, atol=1e-5)
    scores = cli.json("evaluate", paper, "--config.eval.examples=1", f"--config.eval.recognizer={trained}")
    assert scores.keys() >= {"weighted_map", "onset_f1", "given_offset_f1", "piece_sdr"}


def test_a_clip_has_ten_seconds_from_the_eleventh_and_only_the_instruments_that_play_in_them():
    seconds = np.arange(30 * RATE, dtype="f") / RATE
    notes = note_table.table([0, 12, 15, 25], [5, 13, 16, 26], 60, 90, [0, 10, 38, 29])
    clip = scores._clip(Song("song", dict.fromkeys((0, 10, 29), seconds) | {38: 0 * seconds}, notes))
    assert (clip.stems[10][0], len(clip.stems[10]), clip.notes["onset"][0]) == (11, 10 * RATE, 1)
    assert scores._playing(clip) == [10]


@pytest.mark.usefixtures("unoptimised")
def test_a_run_on_synthesised_and_stored_songs_resumes_exactly(tmp_path):
    settings = {"data.synthesised": 0.5, "model.modules": "R", "model.layers": 0, "batch_size": 2, "steps": 4}
    config = api.get_config("jointist:tiny", settings | {"checkpoint_every": 2, "eval_every": 0})
    unbroken = api.train(config, tmp_path).variables
    shutil.rmtree(tmp_path / "checkpoints" / "4")
    jax.tree.map(np.testing.assert_array_equal, api.train(config, tmp_path).variables, unbroken)


def test_every_row_of_the_papers_tables_is_a_valid_config(cli):
    for table in TABLES.values():
        for row in table.values():
            make_task(f"{row.config}:paper", **row.settings("paper"))
    assert "init_from" in cli.json("reproduce", "jointist", "4")["pTS"]
    assert "paper's networks" in cli.error("data", "jointist:tiny", "--config.model.merge=concat")
    assert "data.path to a folder of MIDI" in cli.error("data", "jointist")
