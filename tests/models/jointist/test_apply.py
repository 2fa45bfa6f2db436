"""`apply`, the model as a pure function."""

import jax
import numpy as np
import pytest

from tests.helpers import make_task


@pytest.mark.parametrize(
    ("config", "settings", "frames"),
    [("jointist:fast", {}, 391), ("jointist:paper", {"model__modules": "RTS", "model__narrowing": 16}, 1251)],
)
def test_any_length_is_traced_to_the_documented_shapes(config, settings, frames):
    task = make_task(config, **settings)
    model = task.model(variables := jax.eval_shape(task.init, jax.random.key(0)))
    outputs = jax.eval_shape(model.apply, variables, np.zeros((2, 200_001, 1), "f"))
    assert outputs.presence.shape == (2, 39) and outputs.stems.shape == (2, 39, 200_001, 1)
    assert outputs.onset.shape == outputs.frame.shape == (2, 39, frames, 88)
