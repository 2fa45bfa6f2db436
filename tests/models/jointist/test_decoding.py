import jax
import numpy as np
import pytest

from jaxslots.decoding.notes import Peaks
from jaxslots.models.jointist.decoding import Onsets, drum_notes, instrument_peaks, pitched_notes
from jaxslots.music import note_table, rolls

RATE = 31.25


@pytest.mark.parametrize(
    ("strength", "shares", "unison", "players"),
    [
        (1.0, (0.8, 0.2, 0.0, 0.0), 0, [0]),
        (1.0, (0.8, 0.2, 0.0, 0.0), 1, [0, 1]),
        (1.0, (0.9, 0.09, 0.01, 0.0), 0.45, [0, 1]),
        (1.0, (0.8, 0.2, 0.0, 0.0), 0.2, [0]),
        (1.0, (0.85, 0.05, 0.05, 0.05), 0.6, [0]),
        (1.0, (0.0, 0.0, 0.4, 0.6), 0, [3]),
        (1.0, (0.2, 0.4, 0.2, 0.2), 0, [1]),
        (0.4, (0.9, 0.1, 0.0, 0.0), 0, [0]),
        (0.4, (0.24, 0.28, 0.24, 0.24), 0, []),
    ],
)
def test_a_note_goes_to_its_likely_players_unless_it_is_faint_and_in_doubt(strength, shares, unison, players):
    peaks = Peaks(*map(np.array, ([8], [60 - rolls.LOWEST], [0.0], [strength], [[1, unison]])))
    onsets = Onsets.of(peaks, np.full((32, 11), 255, np.uint8))
    notes, candidates = pitched_notes(onsets, np.array([shares]), range(4), RATE, 0.3)
    assert sorted(notes["instrument"]) == players and (notes["pitch"] == 60).all()
    assert len(candidates) == (not players)


def test_a_faint_onset_at_the_very_start_is_a_note_if_its_key_goes_on_sounding():
    peaks = Peaks(*map(np.array, ([0, 0, 20], [39, 51, 39], [0.0] * 3, [0.15] * 3, [[1, 0]] * 3)))
    sounding = np.zeros((40, rolls.KEYS), bool)
    sounding[:, 39] = sounding[:3, 51] = True
    notes, _ = pitched_notes(Onsets.of(peaks, np.packbits(sounding, 1)), np.ones((3, 1)), [5], RATE, 0.3)
    assert notes[["onset", "offset", "pitch"]].tolist() == [(0, 39 / RATE, 60)]


def test_strokes_split_between_drums_that_sound_alike_go_to_the_likelier():
    def strokes(times, key):
        return rolls.to_rolls(note_table.table(np.array(times) / RATE, 1.0, key), 32, RATE).onset

    onset = 0.2 * strokes([4], 35) + 0.2 * strokes([4], 36) + strokes([12, 20], 36) + strokes([28], 35)
    onset += strokes([8], 38) + 0.2 * strokes([16], 45)
    found = jax.jit(instrument_peaks, static_argnums=4)(onset, onset, True, np.array([0.3, 0.5]), RATE)
    peaks, sounding = jax.device_get(found)
    notes = note_table.join([drum_notes(Onsets.of(peaks, sounding).strokes, RATE, 0.3)])
    assert notes["pitch"].tolist() == [36, 38, 36, 36, 36]
    np.testing.assert_allclose(notes["onset"] * RATE, [4, 8, 12, 20, 28], atol=1e-3)
