import functools
import types

import jax
import numpy as np
import pytest
import scipy.signal

from jaxslots.metrics.separation import sdr
from jaxslots.models.jointist.paper import with_priors
from jaxslots.nn.norm import Dropout
from tests.helpers import make_task, random_variables
from tests.twin_steps import assert_same_steps

NARROW = {"model__narrowing": 16, "data__name": "toy_songs", "data__crop_seconds": 0.7, "batch_size": 2}
NARROW["remat"] = False  # It has a case of its own.


def count(config, **overrides):
    shapes = jax.eval_shape(make_task(config, **overrides).init, jax.random.key(0))["params"]
    return {name: sum(array.size for array in jax.tree.leaves(module)) for name, module in shapes.items()}


def test_parameter_counts_are_the_official_codes():
    assert count("recognizer:paper") == {"recognizer": 80_348_465}
    assert count("jointist:paper") == {"transcriber": 10_097_138, "separator": 21_066_652}
    assert count("jointist:paper", model__modules="S") == {"separator": 21_020_995}


@pytest.mark.parametrize(
    "settings",
    [
        {
            "model__modules": "RTS",
            "model__layers": 1,
            "model__roll": "straight_through",
            "model__merge": "spec_patch",
        },
        {
            "model__modules": "S",
            "model__roll": "truth",
            "model__merge": "concat",
            "model__separation_loss": "l2",
            "remat": True,
        },
        {"model__modules": "R", "model__layers": 1},
    ],
    ids=["all", "upper_bound", "recognizer"],
)
def test_losses_gradients_statistics_and_steps_match_the_twin(torch, monkeypatch, settings):
    from benchmarks.jointist_twin import Twin, crop_to_torch, to_torch

    monkeypatch.setattr(Dropout, "__call__", lambda self, x, rate: x)
    monkeypatch.setattr(torch.nn.Dropout, "forward", lambda self, x: x)
    task, rng = (
        make_task(
            "jointist:paper",
            **(NARROW | settings),
            sources__present=1,
            sources__absent=1,
            data__resident_mb=0,
        ),
        np.random.default_rng(0),
    )
    variables = random_variables(rng, task.init)

    @functools.cache
    def batch_of(step):
        examples = (task.examples("train")[2 * step + row] for row in range(2))
        batch = jax.tree.map(lambda *rows: np.stack(rows), *examples)
        # Or silent bands would hold rounding errors.
        batch["tracks"][:, -1] += rng.normal(0, 330, batch["tracks"][:, -1].shape).astype(np.int16)
        return batch

    make_crop = jax.jit(task.make_crop, static_argnums=3)

    def twin_losses(step):
        return twin(
            crop_to_torch(make_crop(batch_of(step), {}, jax.random.split(jax.random.key(0), 2), False))
        )

    def loss(params, batch):
        result = task.loss(
            {**variables, "params": params}, batch, {}, jax.random.split(jax.random.key(0), 2), 0.0
        )
        return result.value.mean(), result

    differentiated = jax.jit(jax.grad(loss, has_aux=True))
    gradients, result = differentiated(variables["params"], batch_of(0))
    twin = Twin(task.config.model)
    twin.load_state_dict(to_torch(*variables.values()))
    losses = twin_losses(0)
    sum(losses.values()).backward()

    assert {k: v.mean() for k, v in result.metrics.items()} == pytest.approx(
        {k: v.item() for k, v in losses.items()}, rel=1e-3
    )
    for name, statistic in to_torch(result.state["batch_stats"]).items():
        np.testing.assert_allclose(statistic, twin.state_dict()[name], rtol=2e-3, atol=1e-3, err_msg=name)
    ours, theirs = to_torch(gradients), {name: weights.grad for name, weights in twin.named_parameters()}
    assert ours.keys() == theirs.keys()
    floor = 1e-5 * max(gradient.norm() for gradient in theirs.values())
    for name, gradient in theirs.items():
        assert (ours[name] - gradient).norm() < 0.03 * gradient.norm() + floor, name
    if task.config.model.modules != "R":  # Without XLA's optimisations, the others take 20 s for each step.
        return
    assert_same_steps(
        task.config,
        variables["params"],
        lambda params, step: differentiated(params, batch_of(step))[0] if step else gradients,
        twin,
        lambda step: sum(twin_losses(step).values()),
        to_torch,
        tolerance=0.05,
    )


def test_priors_start_with_few_notes_low_masks_and_each_keys_partials():
    shapes = jax.eval_shape(make_task("jointist:narrow", data__name="toy_songs").init, jax.random.key(0))
    params = with_priors(jax.tree.map(lambda its: np.ones(its.shape, "f"), shapes["params"]))
    assert sum(np.any(array != 1) for array in jax.tree.leaves(params)) == 8
    assert not params["transcriber"]["frame"]["block0"]["shift2"]["kernel"].any()
    assert params["transcriber"]["onset"]["output"]["bias"].max() < -4
    a4 = np.asarray(params["separator"]["roll"]["kernel"][69 - 21])
    np.testing.assert_allclose(scipy.signal.find_peaks(a4)[0][:3] * 16_000 / 1024, [440, 880, 1320], atol=8)


def test_the_sdr_loss_is_the_score_negated_and_is_finite_in_silence():
    stems, errors = np.random.default_rng(0).normal(size=(2, 2, 2, 1000)) * np.c_[[1, 0]][..., None]
    crop = types.SimpleNamespace(mixture=stems.sum(1), stems=stems)
    network = make_task("jointist:narrow", data__name="toy_songs").network
    found = network.apply({}, errors / 2, crop, method="_separation_loss")
    wanted = [[sdr(*pair) for pair in zip(stems[0], stems[0] + errors[0] / 2, strict=True)], [0, 0]]
    np.testing.assert_allclose(-100 * found, wanted, atol=0.05)
