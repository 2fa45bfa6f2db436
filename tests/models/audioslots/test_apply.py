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


def test_apply_sums_to_its_input_and_has_a_finite_gradient_even_in_silence(unoptimised):
    task = make_task("audioslots:tiny", model__speaker_width=8, eval__window_seconds=0.256)
    model = task.model(random_variables(np.random.default_rng(0), task.init))
    sounds = toy_voice(0, 0.6)[None, :, None] * np.float32([1, 0])[:, None, None]

    def power(sound):
        outputs = model.apply(model.variables, sound[None])
        return (outputs.voices[0, 0] ** 2).sum(), outputs

    gradient, (voices, residual) = jax.jit(jax.vmap(jax.grad(power, has_aux=True)))(sounds)
    assert voices.shape == (2, 1, 2, *sounds.shape[1:]) and not voices[1].any()
    np.testing.assert_allclose((voices.sum(2) + residual)[:, 0], sounds, atol=1e-6)
    assert np.isfinite(gradient).all() and gradient[0].any()


def test_apply_gives_the_voices_that_separate_does(unoptimised):
    task = make_task("audioslots:tiny")
    model = task.model(random_variables(np.random.default_rng(0), task.init))
    sound = toy_voice(0, 2.5) + toy_voice(1, 2.5)
    voices = jax.jit(model.apply)(model.variables, sound[None, :, None]).voices[0, ..., 0]
    *stems, _ = model.separate(sound, 16000).values()
    assert np.std(voices - np.stack(stems)) < 0.02 * sound.std() < np.std(stems[0] - stems[1])
