import mir_eval
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics

from jaxslots.metrics import recognition
from jaxslots.metrics.separation import sdr
from jaxslots.metrics.transcription import note_f1
from jaxslots.music import note_table
from jaxslots.music.names import pitch_hertz

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def crowded(rng):
    """On a grid of 10 ms, so that many distances fall on the tolerance and many notes could pair two ways."""
    onsets = rng.integers(0, 100, count := rng.integers(1, 60)) / 100
    return note_table.table(onsets, onsets + rng.integers(1, 60, count) / 100, rng.integers(100, 103, count))


@seeded
@given(st.integers(0, 2**31), st.booleans())
def test_note_f1_is_mir_evals(seed, offsets):
    rng = np.random.default_rng(seed)
    true, found = crowded(rng), crowded(rng)
    arguments = [a for n in (true, found) for a in (np.c_[n["onset"], n["offset"]], pitch_hertz(n["pitch"]))]
    expected = mir_eval.transcription.precision_recall_f1_overlap(
        *arguments, offset_ratio=0.2 if offsets else None
    )
    assert note_f1(true, found, offsets) == pytest.approx(expected[2])


def test_a_semitone_off_or_nothing_scores_zero():
    true = note_table.table([1], [2], [100])
    assert note_f1(true, note_table.table([1], [2], [101])) == note_f1(true, true[:0]) == 0


@seeded
@given(st.integers(0, 2**31))
def test_recognition_scores_are_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    true, found = rng.random((12, 6)) < [0, 0.2, 0.3, 0.5, 0.7, 1], rng.random((12, 6)).round(1)
    scores, occur = recognition.scores(true, found, 0.5), true.any(0)
    for kind in ("macro", "weighted"):
        expected = metrics.average_precision_score(true[:, occur], found[:, occur], average=kind)
        assert scores[f"{kind}_map"] == pytest.approx(expected)
        assert scores[f"{kind}_f1"] == pytest.approx(
            metrics.f1_score(true[:, occur], found[:, occur] > 0.5, average=kind)
        )


def test_sdr_forgives_no_change_of_scale():
    sound = np.random.default_rng(0).normal(size=1000)
    assert sdr(sound, 0.9 * sound) == pytest.approx(20) and sdr(sound, 0 * sound) == 0
