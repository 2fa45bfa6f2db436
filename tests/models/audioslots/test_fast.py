import jax
import numpy as np

from jaxslots.models.audioslots import pitch
from tests.helpers import make_task, random_variables


def test_the_pitch_targets_find_a_voices_pitch_and_ignore_noise_and_silence():
    hertz, time = np.array([70, 105, 180, 330]), np.arange(4000) / 16000
    tones = sum(np.sin(2 * np.pi * k * hertz[:, None] * time) / k for k in range(1, 12))
    noise = np.random.default_rng(0).normal(size=(1, 4000))
    pitches, voiced = jax.jit(pitch.true_pitch)(np.concatenate([tones, noise, 0 * noise])[None].astype("f"))
    np.testing.assert_allclose(pitch.PITCHES[pitches[0, :4, 8].argmax(-1)], hertz, rtol=0.025)
    assert voiced[0, :4, 8].min() > 0.7 and voiced[0, 4].mean() < 0.25 and not voiced[0, 5].any()


def test_slots_are_a_set_whose_masks_sum_to_one_at_any_level():
    task, rng = make_task("audioslots:tiny", data__sources=3, model__stages=2), np.random.default_rng(0)
    variables, apply = random_variables(rng, task.init), jax.jit(task.network.apply)
    mixture, slots = rng.normal(size=(2, 2047)).astype("f"), rng.normal(size=(2, 3, 16)).astype("f")
    predictions, turned = (
        apply(variables, mixture, slots),
        apply(variables, mixture * 1e-3, slots[:, [1, 0, 2]]),
    )
    np.testing.assert_allclose(predictions.masks.sum(1), 1, atol=1e-5)
    assert np.abs(predictions.masks[:, 0] - predictions.masks[:, 1]).mean() > 0.02
    for ours, theirs in zip(predictions, turned, strict=True):
        np.testing.assert_allclose(np.asarray(ours)[:, [1, 0, 2]], theirs, atol=5e-3)
