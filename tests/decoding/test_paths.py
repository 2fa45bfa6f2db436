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


@pytest.mark.parametrize("seed", range(4))
def test_with_costs_that_vary_in_time_no_path_is_better(seed):
    rng, times = np.random.default_rng(seed), np.arange(5)
    scores, costs = rng.random((5, 3)), rng.random((5, 3, 3))
    best = max(
        itertools.product(range(3), repeat=5),
        key=lambda path: scores[times, path].sum() - costs[times[1:], path[:-1], path[1:]].sum(),
    )
    np.testing.assert_array_equal(viterbi(scores, costs.__getitem__), best)


@pytest.mark.parametrize("length", [0, 1, 50])
def test_runs_are_groups_and_marked_ones_are_scipys_objects(length):
    path = np.random.default_rng(0).integers(3, size=length)
    assert [path[run].tolist() for run in runs(path)] == [list(group) for _, group in itertools.groupby(path)]
    objects = scipy.ndimage.find_objects(scipy.ndimage.label(np.r_[path > 0, False])[0])
    assert true_runs(path > 0) == [its for (its,) in objects]


def test_short_breaks_are_bridged_before_short_runs_are_dropped():
    marked = np.array([int(digit) for digit in "0101001100111"], bool)
    assert true_runs(marked, gap=2, shortest=3) == [slice(1, 4), slice(10, 13)]
