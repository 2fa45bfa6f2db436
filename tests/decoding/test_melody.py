"""A pitch curve becomes the notes that a musician would write, and their bends survive a MIDI file."""

import numpy as np
import pytest

from jaxslots.decoding.melody import melody_notes
from jaxslots.music import note_table
from jaxslots.music.contours import Contour, wheel
from jaxslots.music.parts import read_parts
from jaxslots.music.transcription import Transcription

RATE = 62.5
TIMES = np.arange(125) / RATE


def keys(pitch, level=0 * TIMES, **options):
    return melody_notes(pitch, level, RATE, **options)[0]["pitch"].tolist()


@pytest.mark.parametrize("hertz", [4.5, 5.5, 7])
@pytest.mark.parametrize("centre", [59.7, 60, 60.3])
def test_a_wide_vibrato_is_one_note(hertz, centre):
    swing = np.sin(2 * np.pi * hertz * TIMES)
    assert keys(centre + swing, 2 * swing) == [60]


def test_a_scoop_and_a_fall_belong_to_their_note():
    notes, _ = melody_notes(np.interp(TIMES, [0, 0.15, 1.9, 2], [57, 60, 60, 56]), 0 * TIMES, RATE)
    assert notes[["onset", "pitch"]].tolist() == [(0, 60)]


def test_steps_and_syllables_are_new_notes():
    assert keys(np.repeat([60.0, 61, 60, 62, 64], 25)) == [60, 61, 60, 62, 64]
    assert keys(np.where(TIMES < 1, 60, 61) + 0.7 * np.sin(35 * TIMES)) == [60, 61]
    assert keys(60 + 0 * TIMES, np.interp(TIMES, [0.95, 1, 1.05], [0, -10, 0])) == [60, 60]


def test_slips_of_the_tracker_make_no_notes():
    pitch = np.where(TIMES < 1.5, 60.0, 0)
    pitch[[20, 21]], pitch[[50, 51]], pitch[110] = 0, 72, 65
    assert keys(pitch) == [60]
    assert keys(0 * TIMES) == keys(np.zeros(0), np.zeros(0)) == []


def test_keys_follow_the_tuning():
    assert keys(68 + 0 * TIMES, tuning=415) == [69]


def test_bends_are_written_when_asked_for(tmp_path):
    pitch = np.interp(TIMES, [0, 0.12], [56.5, 60]) + 0.5 * np.sin(35 * TIMES)
    notes, contours = melody_notes(pitch, 0 * TIMES, RATE)
    result = Transcription(notes, 2, contours=contours)
    result.save(tmp_path / "plain.mid")
    result.save(tmp_path / "bent.mid", bends=True)
    (plain,), (bent,) = read_parts(tmp_path / "plain.mid"), read_parts(tmp_path / "bent.mid")
    assert not len(plain.bends) and bent.keys.tolist() == plain.keys.tolist()
    np.testing.assert_allclose(60 + np.interp(TIMES, *bent.bends.T), pitch, atol=0.02)


def test_the_wheel_rests_while_notes_disagree():
    notes, times = note_table.table([0, 1], [3, 2], [60, 64]), np.array([0.0, 1, 2])
    low, high = Contour(0, 60, times, np.ones(3)), Contour(0, 64, times[1:], np.ones(2))
    assert wheel(notes, [low]).tolist() == [[0, 1], [1, 0], [2, 1]]
    assert wheel(notes, [low, high]).tolist() == [[0, 1], [1, 1], [2, 1]]
    assert not len(wheel(notes, [low._replace(pitch=61), low._replace(times=times + 5)]))
