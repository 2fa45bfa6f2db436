"""The pedal's labels, decoding and scores, and the training of its head."""

import jax
import numpy as np
import pytest

from jaxslots.data.piano.piano_playback import pedal_curves
from jaxslots.data.piano.toy_piano import toy_piece
from jaxslots.errors import JaxslotsError
from jaxslots.models.piano import scores
from jaxslots.models.piano.key_release import is_hidden, keys_down
from jaxslots.models.piano.pedal import detect_presses
from jaxslots.music import keyboard, note_table
from jaxslots.music.parts import SUSTAIN
from tests.helpers import make_task, random_variables

PRESSES = note_table.table([0.3, 2.1, 4.0], [2.0, 2.9, 5.0], SUSTAIN)


def test_a_press_lasts_while_the_pedal_is_half_down():
    changes = [(0, 127), (0, 0), (1, 40), (1.1, 70), (1.2, 127), (2, 63), (3, 64)]
    controls = np.array([(time, SUSTAIN, value) for time, value in changes])
    part = keyboard.piano_part(note_table.table([0], [4], 60), controls)
    assert keyboard.presses(part)[["onset", "offset"]].tolist() == [(1.1, 2), (3, 4)]


def test_presses_are_found_in_their_own_curves():
    curves = np.asarray(pedal_curves(note_table.events(PRESSES, 5), np.arange(150) / 30))
    found = detect_presses(curves, 30, 0.3)
    for end in ("onset", "offset"):
        np.testing.assert_allclose(found[end], PRESSES[end], atol=0.04)
    assert not len(detect_presses(0 * curves, 30, 0.3))


def test_a_fading_key_is_released_early_only_in_a_pedalled_passage():
    keys = np.tile(np.r_[np.ones(6), np.full(94, 0.6)].astype("f")[:, None], (12, 88))
    down = np.r_[np.ones(400), np.zeros(690), np.ones(30), np.zeros(80)]

    def key_is_down(threshold):
        heard, hidden = jax.jit(keys_down)(keys, threshold)[..., 40]
        return np.where(is_hidden(down), hidden, heard)

    released = np.flatnonzero(~key_is_down(0.4))
    assert released.tolist() == [6, 7, 106, 107]
    # Under the threshold, a key is up where the pedal hides it. Elsewhere it has a margin.
    held = key_is_down(0.7)
    assert not held[6:100].any() and held[400:].all()


def test_false_presses_in_a_piece_without_pedal_lower_the_pooled_score():
    found = note_table.table([0.49, 2.31], [2.0, 2.9], SUSTAIN)
    summary = scores.summarise([scores.pedal_scores(true, found) for true in (PRESSES, PRESSES[:0])])
    assert summary["pedal_onset_f1"] == pytest.approx(2 / 5) and summary["pedal_onset_pieces"] == 1
    assert summary["pedal_pooled_f1"] == pytest.approx(2 / 7)


def test_stored_pieces_keep_their_pedal():
    stored = make_task("piano:tiny").pieces("train")
    for number in range(6):
        piece = toy_piece(1 + number, 16000)
        np.testing.assert_array_equal(stored.read(number).presses["onset"], piece.presses["onset"])
    assert {bool(len(stored.read(number).presses)) for number in range(6)} == {False, True}


def test_only_the_head_learns_from_the_pedal():
    task = make_task(
        "piano:tiny", model__pedal_width=8, pedal_only=True, optimizer__weight_decay=0.0, dtype="bfloat16"
    )
    batch = jax.tree.map(lambda array: array[None], dict(task.examples("train")[0]))
    variables, keys = random_variables(np.random.default_rng(0), task.init), jax.random.key(0)[None]
    gradients = jax.jit(jax.grad(lambda v: task.loss(v, batch, task.constants(), keys, 0).value.sum()))(
        variables
    )
    moved = {name for name, tree in gradients["params"].items() if any(map(np.any, jax.tree.leaves(tree)))}
    assert moved == {"pedal"}
    with pytest.raises(JaxslotsError, match="pedal_only needs"):
        make_task("piano:pedal", model__pedal_width=0)
