import mir_eval
import numpy as np
import pytest
from sklearn import metrics as sklearn

from jaxslots.metrics import analysis
from jaxslots.music import harmony
from jaxslots.music.annotations import Span

CHORDS = (
    *harmony.TRIADS[::5],
    "N",
    "X",
    "Db:7",
    "A:min9/b3",
    "C:sus4",
    "B:dim",
    "C:5",
    "C/5",
    "C:maj(9)",
    "C:maj/2",
)


def random_spans(rng, labels):
    edges = [0, *np.sort(rng.uniform(0, 30, 40)), 30]
    return list(map(Span, edges, edges[1:], rng.choice(labels, 41)))


@pytest.mark.parametrize("seed", range(5))
def test_majmin_equals_mir_eval(seed):
    rng = np.random.default_rng(seed)
    true, found = random_spans(rng, CHORDS), random_spans(rng, harmony.TRIADS[::5])
    columns = [
        its for spans in (true, found) for its in (np.array([s[:2] for s in spans]), [s.label for s in spans])
    ]
    right, counted = analysis.chord_seconds(true, found, "majmin")
    expected = mir_eval.chord.evaluate(*columns)
    assert right / counted == pytest.approx(expected["majmin"])
    right, counted = analysis.chord_seconds(true, found, "sevenths_inv")
    assert right / counted == pytest.approx(expected["sevenths_inv"])


@pytest.mark.parametrize("label", CHORDS)
def test_a_chords_class_is_the_one_that_majmin_accepts(label):
    accepted = np.flatnonzero(mir_eval.chord.majmin([label] * 25, harmony.TRIADS) == 1).tolist()
    assert [harmony.triad_class(label)] == (accepted or [harmony.UNKNOWN])
    root = mir_eval.chord.encode(label)[0]
    assert mir_eval.chord.encode(harmony.transposed(label, -5))[0] == (root if root < 0 else (root - 5) % 12)


def test_tag_scores_equal_scikit_learns():
    rng = np.random.default_rng(0)
    true, found = rng.random((40, 5)) < [0, 0.2, 0.5, 0.8, 1], rng.random((40, 5)).round(1)
    scores = analysis.tag_scores(true, found)
    assert list(scores) == [1, 2, 3]
    for i, pair in scores.items():
        functions = (sklearn.roc_auc_score, sklearn.average_precision_score)
        assert pair == pytest.approx([function(true[:, i], found[:, i]) for function in functions])


def test_beats_and_keys():
    assert analysis.beat_f1([1, 2, 3], [0, 1.06, 2.08, 3, 9], (1, 3)) == pytest.approx(2 / 3)
    assert analysis.beat_f1([1, 2], [], (1, 2)) == 0
    found = ("C:maj", "G:maj", "A:min", "C:min", "F#:maj", "N")
    assert [analysis.key_score("C:maj", key) for key in found] == [1, 0.5, 0.3, 0.2, 0, 0]
