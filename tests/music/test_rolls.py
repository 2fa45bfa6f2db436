import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxslots.io.buffer import Buffer
from jaxslots.music import note_table
from jaxslots.music.rolls import LOWEST, detect_notes, to_rolls


def spaced_notes(seed, count=60):
    """On few keys, so that most are struck again, some at once."""
    rng = np.random.default_rng(seed)
    onsets = np.cumsum(rng.uniform(0.13, 0.3, count))
    pitches = rng.choice([21, 60, 61, 108], count)
    notes = note_table.table(
        onsets, onsets + rng.uniform(0.1, 1.5, count), pitches, rng.integers(1, 128, count)
    )
    return note_table.end_at_next_onset(notes)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**31), st.sampled_from([31.25, 100.0]))
def test_notes_survive_the_trip_through_rolls(seed, rate):
    notes = spaced_notes(seed)
    rolls = to_rolls(notes, int(20 * rate), rate)
    found = note_table.join(
        [detect_notes(rolls.onset, rolls.frame, rate, 0.3, 0.5).notes(rate, rolls.velocity)]
    )
    np.testing.assert_array_equal(found["pitch"], notes["pitch"])
    np.testing.assert_array_equal(found["velocity"], notes["velocity"])
    np.testing.assert_allclose(found["onset"], notes["onset"], atol=0.004)
    # A roll has no gap where a key is struck again in the very next frame.
    stop, starts = (np.rint(notes[name] * rate) for name in ("offset", "onset"))
    bridged = ((starts == stop[:, None] + 1) & (notes["pitch"] == notes["pitch"][:, None])).any(1)
    np.testing.assert_allclose(found["offset"] * rate, stop + bridged, atol=1e-3)


@pytest.mark.parametrize("section", [1, 7, 64])
def test_sections_do_not_change_the_notes(monkeypatch, section):
    rolls = to_rolls(spaced_notes(0), 400, 31.25)

    def decoded(onset, frame, velocity):
        strikes = detect_notes(onset, frame, 31.25, 0.3, 0.5)
        return strikes.notes(31.25, velocity).tolist(), strikes.read(
            frame, range(-1, 12), strikes.stop
        ).tolist()

    whole = decoded(*rolls)
    monkeypatch.setattr("jaxslots.music.rolls.SECTION", section)
    assert len(whole[0]) > 50 and decoded(*(Buffer((88,), [roll]) for roll in rolls)) == whole


def test_an_onset_is_a_triangle_of_fifty_milliseconds():
    onset = to_rolls(note_table.table([0.102], [0.5], [60]), 100, 100).onset[:, 60 - LOWEST]
    np.testing.assert_allclose(
        onset, np.clip(1 - np.abs(np.arange(100) / 100 - 0.102) / 0.05, 0, 1), atol=1e-6
    )


def test_a_note_that_covers_the_crop_is_in_it_and_one_off_the_keyboard_is_not():
    rolls = to_rolls(note_table.table([-3, 0.1, 0.1], [9, 0.5, 0.5], [60, 20, 109]), 50, 100)
    assert rolls.frame[:, 60 - LOWEST].all() and rolls.frame.sum() == 50 and not rolls.onset.any()


@pytest.mark.parametrize("frames", [1, 2, 40])
def test_empty_rolls_give_no_notes(frames):
    silence = np.zeros((frames, 88))
    assert not len(detect_notes(silence, silence, 100, 0.1, 0.1).notes(100))
