"""The same fragments are one note or many, as the sound glides or jumps."""

import functools

import numpy as np
import pytest

from jaxslots.decoding.bent_notes import join_bent_notes
from jaxslots.inference.ridges import find_ridges
from jaxslots.music import note_table
from jaxslots.music.instruments import INSTRUMENTS
from tests.tones import RATE, times, tone

TIMES, STEPS = times(1.2), np.arange(12)


def ridges(sound):
    return functools.partial(find_ridges, sound, RATE)


def joined(sound, onsets, keys, instrument="violin"):
    notes = note_table.table(onsets, [*onsets[1:], 1.2], keys, 90, INSTRUMENTS.index(instrument))
    return join_bent_notes(notes, ridges(sound))


def test_a_vibrato_is_one_note_also_over_a_chord():
    swing = np.sin(10 * np.pi * TIMES)
    chord = sum(tone(key + 0 * TIMES) for key in (48, 55, 64)) / 2
    notes, (contour,) = joined(tone(69 + swing) + chord, STEPS / 10, 70 - 2 * (STEPS % 2))
    assert notes[["onset", "offset", "pitch"]].tolist() == [(0, 1.2, 69)]
    assert np.abs(contour.semitones - np.interp(contour.times, TIMES, swing)).mean() < 0.15


@pytest.mark.parametrize("keys", [70 - 2 * (STEPS % 2), 70 - STEPS % 2, 60 + STEPS, 45 + STEPS % 2])
def test_slurred_trills_and_scales_stay_apart(keys):
    notes, _ = joined(tone(keys.repeat(RATE // 10)), STEPS / 10, keys)
    assert notes["pitch"].tolist() == keys.tolist()


def test_a_bend_is_one_note_on_its_first_key_but_not_on_a_piano():
    arguments = tone(np.interp(TIMES, [0.4, 0.7], [62, 64])), [0, 0.44, 0.58], [62, 63, 64]
    notes, (contour,) = joined(*arguments, "electric_guitar")
    assert notes["pitch"].tolist() == [62] and contour.semitones[-9] == pytest.approx(2, abs=0.05)
    assert len(joined(*arguments, "piano")[0]) == 3


def test_a_bend_whose_last_fragment_was_missed_lasts_while_it_sounds():
    fragments = note_table.table([0, 0.44], [0.44, 0.56], [62, 63], 90, INSTRUMENTS.index("violin"))
    notes, _ = join_bent_notes(fragments, ridges(tone(np.interp(TIMES, [0.4, 0.7], [62, 64]))))
    assert notes["offset"] == pytest.approx([1.15], abs=0.1)


@pytest.mark.parametrize(("semitones", "count"), [(1, 1), (0, 0)])
def test_a_faint_onset_is_a_note_only_if_a_wide_vibrato_starts_there(semitones, count):
    times = np.arange(RATE) / RATE
    hertz = 440 * 2 ** (semitones * np.sin(34 * times) / 12)
    sound = np.pad(np.sin(2 * np.pi * hertz.cumsum() / RATE), RATE // 2).astype("f")
    faint = note_table.table([0.5], [0.55], 70, 90, INSTRUMENTS.index("violin"))
    notes, _ = join_bent_notes(faint[:0], ridges(sound), faint)
    assert notes[["pitch", "velocity"]].tolist() == [(69, 90)] * count
    np.testing.assert_allclose(notes["offset"], [1.5] * count, atol=0.06)


def test_a_legato_step_and_a_repetition_are_two_notes():
    assert len(joined(tone(np.interp(TIMES, [0.56, 0.64], [62, 64])), [0, 0.58], [62, 64])[0]) == 2
    assert len(joined(np.tile(tone(62 + 0.6 * np.sin(35 * times(0.6))), 2), [0, 0.6], [62, 62])[0]) == 2


def test_notes_without_sound_pass_through_every_section():
    onsets = np.r_[np.arange(0, 32, 0.5), 500]
    notes = note_table.table(onsets, onsets + 0.1, 60, 90, INSTRUMENTS.index("flute"))
    for its in (notes, notes[:0]):
        assert join_bent_notes(its, ridges(np.zeros(9, np.float32)))[0].tolist() == its.tolist()
