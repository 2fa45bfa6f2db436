"""`apply`, the model as a pure function."""

import jax
import numpy as np
import pytest

from tests.helpers import make_task, random_variables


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


@pytest.mark.usefixtures("unoptimised")
def test_the_gradient_of_each_example_is_finite_in_silence_and_reaches_a_sound():
    task, rng = make_task("jointist:tiny"), np.random.default_rng(0)
    model = task.model(random_variables(rng, task.init))

    def total(sound):
        return sum((output**2).sum() for output in model.apply(model.variables, sound[None]))

    sounds = rng.normal(size=(2, 3000, 1)).astype("f") * np.float32([0, 1])[:, None, None]
    gradient = jax.jit(jax.vmap(jax.grad(total)))(sounds)
    assert np.isfinite(gradient).all() and gradient[1].any()
