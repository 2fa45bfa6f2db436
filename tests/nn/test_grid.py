import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxslots.nn.grid import ChannelDense, ChannelsLast, PitchFilter, TimeFilter
from jaxslots.nn.norm import Dropout
from tests.helpers import random_variables

GRID = np.random.default_rng(0).normal(size=(3, 12, 2, 14)).astype(np.float32)


@pytest.mark.parametrize("layer", [ChannelDense(5), ChannelsLast(5), TimeFilter(3), PitchFilter((1, 4))])
def test_written_out_gradients_match_finite_differences(layer):
    variables = random_variables(np.random.default_rng(0), lambda key: layer.init(key, GRID))
    check_grads(jax.jit(layer.apply), (variables, GRID), 1, ["rev"], eps=1e-2)


@pytest.mark.parametrize(("layer", "axis"), [(TimeFilter(3), 1), (PitchFilter((1, 3)), 3)])
def test_a_filter_is_the_same_everywhere_along_its_axis_and_mixes_no_other(layer, axis):
    impulse = np.zeros_like(GRID)
    impulse[1, 5, 0, 5] = 1
    variables = layer.init(jax.random.key(0), GRID)
    response = layer.apply(variables, impulse)
    assert np.count_nonzero(response) == 7
    np.testing.assert_array_equal(
        layer.apply(variables, np.roll(impulse, 2, axis)), np.roll(response, 2, axis)
    )


def test_dropout_is_independent_and_follows_the_example():
    keys, ones = jax.random.split(jax.random.key(0), 2), jnp.ones((4, 300, 100))
    dropout = Dropout(keys)
    first, second = np.array(dropout(ones, 0.2)), np.array(dropout(ones, 0.2))
    assert first.mean() == pytest.approx(1, abs=0.01) and (first == 0).mean() == pytest.approx(0.2, abs=0.005)
    rows = [*first, second[0], np.roll(first[0], 1, 0), np.roll(first[0], 1, 1)]
    assert np.abs(np.corrcoef(np.reshape(rows, (7, -1))) - np.eye(7)).max() < 0.025
    np.testing.assert_array_equal(Dropout(keys[1:])(ones[2:], 0.2), first[2:])
    assert Dropout(None)(ones, 0.2) is ones
    assert Dropout(keys, on=False)(ones, 0.2) is ones and Dropout(keys, on=False).train
