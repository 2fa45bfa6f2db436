import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxslots.nn.recurrent_block import recur


def plain(inputs, input_kernel, state_kernel, bias, reverse):
    def step(state, given):
        keep, new = jnp.split(given @ input_kernel + state @ state_kernel + bias, 2, -1)
        state = jax.nn.sigmoid(2 * keep) * state + jax.nn.sigmoid(-2 * keep) * jnp.tanh(new)
        return state, state

    return jax.lax.scan(step, jnp.zeros((inputs.shape[1], len(state_kernel))), inputs, reverse=reverse)[1]


@pytest.mark.parametrize("reverse", [False, True])
def test_states_and_gradients_are_those_of_the_plain_recurrence(reverse):
    rng = np.random.default_rng(0)
    *arrays, cotangent = (
        rng.normal(0, 0.5, s).astype("f") for s in ((7, 3, 5), (5, 8), (4, 8), 8, (7, 3, 4))
    )

    def both(function):
        states, pullback = jax.vjp(function, *arrays)
        return states, *pullback(cotangent)

    ours = jax.jit(lambda: both(lambda *a: recur(*a, reverse, jnp.float32)))()
    for found, expected in zip(ours, jax.jit(lambda: both(lambda *a: plain(*a, reverse)))(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
