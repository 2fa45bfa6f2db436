import jax
import numpy as np
import pytest
import soundfile

from jaxslots import api
from jaxslots.data.piano.canonical import Canonical
from jaxslots.data.piano.toy_piano import toy_piece
from jaxslots.metrics.transcription import note_f1
from jaxslots.music import keyboard, note_table
from jaxslots.music.names import pitch_name
from jaxslots.music.parts import read_parts
from tests.helpers import make_task

RATE = 16000


def test_a_denoiser_that_starts_from_piano_closes_the_gap_on_new_pianos(tmp_path):
    settings = {
        "data.name": "toy_piano",
        "data.frames": 32,
        "augment.rooms": False,
        "eval.examples_in_training": 4,
        "eval.threshold_pieces": 4,
    }
    settings |= {"steps": 60, "optimizer.warmup_steps": 3, "optimizer.learning_rate": 8e-3}
    model = api.train(api.get_config("demix", settings), tmp_path / "run")
    scores = api.evaluate(model)
    assert scores["source_frame_f1"] < scores["canonical_frame_f1"] and scores["gap_closed"] > 0.5, scores
    assert scores["onset_f1"] > scores["source_onset_f1"] + 0.1
    assert (scores["key_pieces"], scores["pedal_pieces"]) == (4, 0)
    by_piece = [value for name, value in scores.items() if name.startswith("source_ssim/")]
    assert len(by_piece) == 4 and np.median(by_piece) == pytest.approx(scores["source_ssim"])
    assert any((tmp_path / "run/figures").glob("spectrograms-*.png"))
    piece = toy_piece(201, RATE)
    assert note_f1(piece.keys, model.transcribe(piece.sound, RATE)._table) > 0.6


def test_the_loss_through_the_demixer_reaches_the_denoiser():
    task = make_task("demix:tiny", model__losses="demixed")
    constants = task.constants()
    batch = jax.tree.map(lambda array: array[None], dict(task.examples("validation")[0]))

    @jax.jit
    def gradients(key):
        return jax.grad(lambda v: task.loss(v, batch, constants, key[None], 0).value.sum())(task.init(key))

    norms = [np.linalg.norm(leaf) for leaf in jax.tree.leaves(gradients(jax.random.key(0)))]
    assert np.isfinite(norms).all() and min(norms) > 0


def test_a_folder_of_notes_transcribes_its_instrument_with_no_training(cli, tmp_path, soundfont):
    (folder := tmp_path / "harp").mkdir()
    for pitch, takes in Canonical(soundfont).notes(RATE).items():
        if 48 <= pitch <= 84 and pitch % 2 == 0:  # The keys between them are filled in.
            soundfile.write(
                folder / f"{pitch_name(pitch)}.wav", np.r_[np.zeros(900, "f"), takes[0]], RATE, "FLOAT"
            )
    (folder / "C7.wav").write_text("not audio")
    pitches = [60, 64, 67, 72, 55, 61, 61, 76, 52, 67, 71, 74]
    onsets = 0.3 + 0.4 * np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9])
    true = keyboard.piano_part(note_table.table(onsets, onsets + 0.3, pitches, 72))
    with Canonical(soundfont).playing(RATE) as play:
        soundfile.write(tmp_path / "tune.wav", play(true.keys, 5), RATE, "FLOAT")
    soundfile.write(tmp_path / "rest.wav", np.zeros(7), RATE, "FLOAT")

    arguments = ("transcribe", tmp_path / "tune.wav", tmp_path / "rest.wav", "-o", tmp_path, "--dictionary")
    status, out, err = cli.run(*arguments, folder)
    assert status == 0 and "tune.mid: harp" in out and "rest.mid: no notes" in out and "C7.wav" in err
    assert note_f1(true.keys, read_parts(tmp_path / "tune.mid")[0].keys) > 0.85
    assert "takes no --model" in cli.error(*arguments, folder, "--model", "piano")
    assert "is not a folder" in cli.error(*arguments, tmp_path / "absent")
    with pytest.raises(api.JaxslotsError, match="no recordings named after their pitch"):
        api.load_dictionary(folder.rename(folder.with_name(".hidden")).parent)
