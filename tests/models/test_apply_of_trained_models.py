"""`apply` of the designs that are not shipped: the chord baselines, the denoisers, and the papers' analysers."""

import jax
import numpy as np
import pytest

from jaxslots.errors import JaxslotsError
from jaxslots.models.demix import spectra
from jaxslots.models.demix.decomposition import Demixer
from jaxslots.models.demix.dictionary import Dictionary
from tests.helpers import make_task, random_variables

SAMPLES = 20_001  # Two clips, 40 frames of 512 samples, 63 of 320, 20 of 1,024, or 16 of 1,280.
SHAPES = {
    "musicslots:tiny": {"spectrograms": (2, 7, 128, 32)},
    "musicslots:fast": {"spectrograms": (2, 7, 128, 32)},
    "vae:tiny": {"reconstruction": (2, 128, 32), "divergence": (2,)},
    "supervised_cnn:tiny": {"note_logits": (2, 3 * 61)},
    "demix:tiny": {"spectrogram": (40, 264), "activations": (40, 88)},
    "demix:paper": {"spectrogram": (40, 256), "activations": (40, 88)},
    "analysis:tiny": {"beats": (63,), "chords": (16, 25)},
    "downbeat:paper": {"downbeats": (20,)},
    "tagging:paper": {"tags": (50,)},
}


def untrained(config, **overrides):
    task = make_task(config, **overrides)
    shapes = jax.eval_shape(task.init, jax.random.key(0))
    return task.architecture.model(task.config, shapes, task.network), task


@pytest.mark.parametrize("config", SHAPES)
def test_any_length_is_traced_to_the_documented_shapes(config):
    reads_rolls = config in ("downbeat:paper", "tagging:paper")
    model, _ = untrained(config, **({"model__input": "audio"} if reads_rolls else {}))
    if config == "demix:paper":
        model.templates = np.ones((88, 256), "f")
    outputs = jax.eval_shape(model.apply, model.variables, np.zeros((3, SAMPLES, 1), "f"))
    for name, shape in SHAPES[config].items():
        assert getattr(outputs, name).shape == (3, *shape)


def test_a_model_of_transcribed_notes_says_why_it_has_no_apply():
    model, _ = untrained("analysis:tiny", model__input="hybrid")
    with pytest.raises(JaxslotsError, match=r"model\.input=audio"):
        model.apply(model.variables, np.zeros((1, 100, 1), "f"))


@pytest.mark.parametrize("denoises", [False, True])
def test_a_demixers_gradient_is_finite_in_silence_and_reaches_a_sound(denoises):
    rng = np.random.default_rng(0)
    model = Dictionary(spectra.FAST, rng.random((88, 264), "f") ** 8, Demixer("fista", 5))
    if denoises:
        model, task = untrained("demix:tiny")
        model.variables = random_variables(rng, task.init)
    sound = rng.normal(size=(2, 3000, 1)).astype("f") * np.float32([0, 1])[:, None, None]
    gradient = jax.jit(jax.grad(lambda sound: model.apply(model.variables, sound).activations.sum()))(sound)
    assert np.isfinite(gradient).all() and gradient[1].any()
