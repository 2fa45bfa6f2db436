import numpy as np
import pytest

from jaxslots.decoding.paths import runs
from jaxslots.models.analysis import bars, beats, chords, compound, keys
from jaxslots.music import harmony

METERS = (2, 3, 4, 5, 6, 7)


def curves(times, positions, seconds):
    logits, frames = np.full((round(seconds * beats.RATE), 2), -5.0), np.rint(times * beats.RATE).astype(int)
    logits[frames] = np.c_[np.full(len(times), 2.0), np.where(positions == 1, 2, -3)]
    return logits


def track(logits, tempo=None):
    attacks = compound.Attacks(np.zeros((1, 24)), beats.RATE, False)
    return np.reshape(beats.Tracker(METERS, 20, tempo)(logits, np.zeros_like, attacks)[0], (-1, 2)).T


def test_it_follows_a_ritardando_and_a_change_of_meter_through_gaps_and_false_peaks():
    times = 1 + np.cumsum(np.linspace(0.4, 0.7, 56))
    positions = np.r_[np.tile([1, 2, 3, 4], 8), np.tile([1, 2, 3], 8)]
    audible = ~np.isin(np.arange(56), (8, 21, 38))
    logits = curves(times[audible], positions[audible], 36)
    logits[np.rint((times[[5, 30, 44]] + 0.2) * beats.RATE).astype(int)] = 2
    found, places = track(logits)
    np.testing.assert_allclose(found, times, atol=0.03)
    np.testing.assert_array_equal(places, positions)


def test_sections_join_without_a_seam(monkeypatch):
    monkeypatch.setattr(beats, "_SECTION", 1000)
    monkeypatch.setattr(beats, "_MARGIN", 200)
    times, positions = np.arange(0, 90, 0.5), np.arange(180) % 3 + 1  # Beats fall on the joins.
    np.testing.assert_allclose(track(curves(times, positions, 90)), [times, positions], atol=0.011)


def test_a_long_rest_and_silence_have_no_beats():
    times = np.r_[2:8:0.5, 20:26:0.5]
    found, _ = track(curves(times, np.arange(24) % 4 + 1, 30))
    assert not ((found > 10) & (found < 17.5)).any() and (found[0], found[-1]) == pytest.approx(
        (2, 25.5), abs=0.01
    )
    assert track(np.full((500, 2), -5.0)).size == 0
    assert len(track(np.full((1, 2), 5.0))[0]) == 1


def test_bars_start_afresh_after_a_rest():
    times, positions = np.r_[np.arange(2, 7, 0.5), np.arange(20, 26, 0.5)], np.r_[:10, :12] % 4 + 1
    found, places = track(curves(times, positions, 30))
    np.testing.assert_array_equal(places[np.abs(found - times[:, None]).argmin(1)], positions)


def test_faint_beats_keep_their_tempo():
    logits = np.full((1500, 2), -3.0)
    logits[10::25] = -1.2
    np.testing.assert_allclose(np.diff(track(logits)[0]), 0.5, atol=0.01)


@pytest.mark.parametrize(("hint", "interval"), [(None, 0.48), (55, 0.96), (270, 0.24)])
def test_a_hint_chooses_among_the_multiples_of_a_tempo(hint, interval):
    times = np.arange(0.2, 20, 0.48)
    logits = curves(times, np.ones(len(times)), 20)
    logits[22::24, 0] = -2.5
    np.testing.assert_allclose(np.diff(track(logits, hint)[0]), interval, atol=0.01)


@pytest.mark.parametrize("meter", METERS)
def test_bars_are_found_from_the_downbeats_or_from_the_chords(meter):
    true = np.arange(1, 85) % meter + 1
    logits = np.where(true == 1, 1.0, -4) + np.random.default_rng(0).normal(size=len(true))
    np.testing.assert_array_equal(bars.positions((logits + 1) / 2, METERS), true)
    changes = bars.chord_changes(np.eye(25)[np.cumsum(true == 1).repeat(5) % 4], np.arange(len(true)) * 5)
    np.testing.assert_array_equal(bars.positions(changes, (meter,)), true)


def keys_of(progression, head, sure=0.95):
    """With two seconds for each chord, and a key head that always names `head`."""
    played = np.array([harmony.TRIADS.index(label) for label in progression]).repeat(8)
    triads = np.eye(25)[played] * (sure - (1 - sure) / 24) + (1 - sure) / 24
    heard = np.eye(24)[np.full(len(played), harmony.TRIADS.index(head))]
    path = keys.find(heard, triads, harmony.triad_tones()[played], np.ones(len(played), bool), 0.25, 40)
    return [(run.start / 4, harmony.TRIADS[path[run.start]]) for run in runs(path)]


def test_the_key_follows_a_modulation_but_not_a_borrowed_chord_or_a_stay_on_the_subdominant():
    verse = ["C:maj", "F:maj", "G:maj", "C:maj"]
    higher = [harmony.transposed(label, 1) for label in verse]
    assert keys_of(verse + higher, "G:maj") == [(0, "C:maj"), (8, "C#:maj")]
    strays = [*verse, "Ab:maj", *verse, "F:maj", "Bb:maj", "F:maj", "F:maj", *verse]
    assert keys_of(strays, "C:maj") == [(0, "C:maj")]


def test_the_key_head_counts_only_where_the_network_is_sure_of_its_chords():
    riff = ["A:min", "A:min", "D:min", "A:min"]
    assert keys_of(riff, "D:min", sure=0.95) == [(0, "D:min")]
    assert keys_of(riff, "D:min", sure=0.6) == [(0, "A:min")]


def test_spans_cover_the_recording_and_no_more():
    found = chords.spans(np.array([24, 0, 0, 21, 3]), np.arange(5) + 0.5, 4.2)
    assert found == ((0, 1, "N"), (1, 3, "C:maj"), (3, 4.2, "A:min"))
