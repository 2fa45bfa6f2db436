import itertools

import librosa
import numpy as np
import pytest
import scipy.ndimage

from jaxslots.decoding.paths import runs, true_runs, viterbi


@pytest.mark.parametrize("seed", range(6))
def test_viterbi_is_librosas(seed):
    rng = np.random.default_rng(seed)
    likelihoods, steps = rng.random((5, 1 + 9 * seed)), rng.dirichlet(np.ones(5), 5)
    expected = librosa.sequence.viterbi(likelihoods, steps)
    np.testing.assert_array_equal(viterbi(np.log(likelihoods.T), -np.log(steps)), expected)
    expected = librosa.sequence.viterbi(likelihoods, librosa.sequence.transition_loop(5, 0.5))
    np.testing.assert_array_equal(viterbi(np.log(likelihoods.T), np.log(4)), expected)


@pytest.mark.parametrize("length", [0, 1, 50])
def test_runs_are_groups_and_marked_ones_are_scipys_objects(length):
    path = np.random.default_rng(0).integers(3, size=length)
    assert [path[run].tolist() for run in runs(path)] == [list(group) for _, group in itertools.groupby(path)]
    objects = scipy.ndimage.find_objects(scipy.ndimage.label(np.r_[path > 0, False])[0])
    assert true_runs(path > 0) == [its for (its,) in objects]


def test_short_breaks_are_bridged_before_short_runs_are_dropped():
    marked = np.array([int(digit) for digit in "0101001100111"], bool)
    assert true_runs(marked, gap=2, shortest=3) == [slice(1, 4), slice(10, 13)]
