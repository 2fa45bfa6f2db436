import numpy as np
import pytest

from jaxslots.models.analysis import beats, chords


def curves(times, positions, seconds):
    logits, frames = np.full((round(seconds * beats.RATE), 2), -5.0), np.rint(times * beats.RATE).astype(int)
    logits[frames] = np.c_[np.full(len(times), 2.0), np.where(positions == 1, 2, -3)]
    return logits


def track(logits):
    return np.array(beats.Tracker((2, 3, 4), 20)(logits)).T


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
    assert beats.Tracker((4,), 20)(np.full((500, 2), -5.0)) == ()
    assert len(beats.Tracker((4,), 20)(np.full((1, 2), 5.0))) == 1


@pytest.mark.parametrize("seed", range(3))
def test_viterbi_finds_the_best_of_all_paths(seed):
    scores, paths = np.random.default_rng(seed).normal(0, 2, (8, 3)), np.array([*np.ndindex((3,) * 8)])
    totals = scores[np.arange(8), paths].sum(1) - 1.5 * (np.diff(paths) != 0).sum(1)
    np.testing.assert_array_equal(chords.viterbi(scores, 1.5), paths[totals.argmax()])


def test_spans_cover_the_recording_and_no_more():
    found = chords.spans(np.array([24, 0, 0, 21, 3]), np.arange(5) + 0.5, 4.2)
    assert found == ((0, 1, "N"), (1, 3, "C:maj"), (3, 4.2, "A:min"))
