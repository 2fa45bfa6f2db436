import mir_eval
import numpy as np
import pytest

from jaxslots.metrics.notes import detection, pairwise_iou
from jaxslots.music.names import pitch_hertz


def test_iou_counts_bins_at_the_threshold_and_gives_empty_masks_zero():
    notes = np.array([[-30, -30, -31, 0], [-90] * 4], np.float32).reshape(1, 2, 2, 2)
    slots = np.array([[0, -50, 0, 0], [-90] * 4], np.float32).reshape(1, 2, 2, 2)
    np.testing.assert_allclose(pairwise_iou(notes, slots)[0], [[0.5, 0], [0, 0]])


def test_detection_equals_mir_eval():
    true, found = np.random.default_rng(0).random((2, 50, 30)) < [[[0.2]], [[0.4]]]
    times, hertz = np.arange(50.0), pitch_hertz(np.arange(50, 80))
    precision, recall, *_ = mir_eval.multipitch.metrics(
        times, [hertz[row] for row in true], times, [hertz[row] for row in found]
    )
    assert detection(true, found) == pytest.approx(
        (precision, recall, mir_eval.util.f_measure(precision, recall))
    )
