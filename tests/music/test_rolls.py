import numpy as np

from jaxslots.music import note_table
from jaxslots.music.rolls import LOWEST, to_rolls


def test_an_onset_is_a_triangle_of_fifty_milliseconds():
    onset = to_rolls(note_table.table([0.102], [0.5], [60]), 100, 100).onset[:, 60 - LOWEST]
    np.testing.assert_allclose(
        onset, np.clip(1 - np.abs(np.arange(100) / 100 - 0.102) / 0.05, 0, 1), atol=1e-6
    )


def test_a_note_that_covers_the_crop_is_in_it_and_one_off_the_keyboard_is_not():
    rolls = to_rolls(note_table.table([-3, 0.1, 0.1], [9, 0.5, 0.5], [60, 20, 109]), 50, 100)
    assert rolls.frame[:, 60 - LOWEST].all() and rolls.frame.sum() == 50 and not rolls.onset.any()
