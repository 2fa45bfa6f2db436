import jax
import numpy as np

from jaxslots.data.speech.toy_speakers import toy_voice
from tests.helpers import make_task, random_variables
from tests.models.audioslots.test_paper import NARROW


def test_the_papers_network_has_a_gradient_through_apply():
    task = make_task("audioslots:paper", **NARROW)
    model = task.architecture.model(task.config, jax.eval_shape(task.init, jax.random.key(0)), task.network)
    gradient = jax.grad(lambda variables, sound: model.apply(variables, sound).voices.std(), 1)
    assert jax.eval_shape(gradient, model.variables, np.zeros((2, 9001, 1), "f")).shape == (2, 9001, 1)


def test_apply_gives_the_voices_that_separate_does(unoptimised):
    task = make_task("audioslots:tiny")
    model = task.model(random_variables(np.random.default_rng(0), task.init))
    sound = toy_voice(0, 2.5) + toy_voice(1, 2.5)
    outputs = jax.jit(model.apply)(model.variables, sound[None, :, None])
    voices = outputs.voices[0, ..., 0]
    np.testing.assert_allclose(voices.sum(0) + outputs.residual.ravel(), sound, atol=1e-6)
    *stems, _ = model.separate(sound, 16000).values()
    assert np.std(voices - np.stack(stems)) < 0.02 * sound.std() < np.std(stems[0] - stems[1])
