import functools

import jax
import numpy as np
import optax
import pytest

from jaxslots.devices import platform
from jaxslots.training.config import base_config, override
from jaxslots.training.optimizer import make_optimizer, make_schedule, moving_average


def config(**settings):
    return override(base_config(), {"steps": 100, "optimizer": {"learning_rate": 1.0, **settings}})


def test_schedules():
    stairs = make_schedule(config(schedule="stairs", decay_steps=10, final_fraction=0.9, warmup_steps=4))
    assert [stairs(step) for step in (0, 9, 10, 25)] == pytest.approx([0.25, 1, 0.9, 0.81])
    linear = make_schedule(config(schedule="linear", decay_steps=20))
    assert [linear(step) for step in (0, 80, 90, 100)] == pytest.approx([1, 1, 0.5, 0])


def test_muon_takes_orthogonal_steps_for_dense_kernels_alone():
    gradient = np.random.default_rng(0).normal(size=(32, 64)) * np.geomspace(1, 30, 32)[:, None]
    params = {"kernel": gradient.astype("f"), "embedding": gradient.astype("f")}
    optimizer = make_optimizer(config(name="muon"))
    steps, _ = optimizer.update(params, optimizer.init(params), params)
    assert np.linalg.cond(steps["kernel"]) < 2 and steps["kernel"].std() == pytest.approx(0.2, rel=0.25)
    np.testing.assert_allclose(steps["embedding"], -np.sign(gradient), atol=0.02)


@pytest.mark.parametrize("convolutions", [False, True])
def test_muon_takes_a_convolution_for_a_matrix_only_if_told(convolutions):
    gradient = np.random.default_rng(0).normal(size=(3, 3, 4, 16)).astype("f")
    optimizer = make_optimizer(config(name="muon", convolutions=convolutions))

    def step(kernel):
        params = {"kernel": kernel}
        return jax.jit(optimizer.update)(params, optimizer.init(params), params)[0]["kernel"]

    expected = step(gradient.reshape(36, 16)).reshape(gradient.shape) if convolutions else -np.sign(gradient)
    np.testing.assert_allclose(step(gradient), expected, atol=0.02)


def test_muon_takes_the_same_steps_with_matrices_stacked_for_a_gpu():
    rng, optimizer = np.random.default_rng(0), make_optimizer(config(name="muon"))
    shapes = {"a": (16, 24), "b": (24, 16), "c": (16, 24), "narrow": (16, 2)}
    params = {name: {"kernel": rng.normal(size=shape).astype("f")} for name, shape in shapes.items()}

    def two_steps(params):
        steps, state = optimizer.update(params, optimizer.init(params), params)
        return optimizer.update(steps, state, params)

    plain = jax.jit(two_steps).lower(params)
    with platform.override_target("gpu"):
        stacked = jax.jit(two_steps).lower(params)
    assert "tensor<2x16x24xf32>" in stacked.as_text() and "tensor<2x16x24xf32>" not in plain.as_text()
    same = functools.partial(np.testing.assert_allclose, atol=1e-4)
    jax.tree.map(same, stacked.compile()(params), plain.compile()(params))


def test_amsgrad_keeps_its_steps_small_after_a_large_gradient():
    sizes = {}
    for name in ("adam", "amsgrad_torch"):
        optimizer, params = (
            make_optimizer(config(name=name, beta2=0.5, clip_norm=0.0, final_fraction=1.0)),
            np.zeros(1, "f"),
        )
        state = optimizer.init(params)
        for gradient in [100.0] + [1.0] * 60:
            step, state = optimizer.update(np.full(1, gradient, "f"), state, params)
        sizes[name] = float(optax.tree.norm(step))
    assert sizes == pytest.approx({"adam": 1, "amsgrad_torch": 0.01 / 0.5**0.5}, rel=0.05)


def run(optimizer, params, gradients):
    """The parameters after each step, and the last state."""
    state, update, history = optimizer.init(params), jax.jit(optimizer.update), []
    for gradient in gradients:
        steps, state = update(gradient, state, params)
        history.append(params := optax.apply_updates(params, steps))
    return history, state


def draw(rng, *names):
    return {name: {"dense": {"kernel": rng.normal(size=(16, 16)).astype("f")}} for name in names}


@pytest.mark.parametrize("settings", [{"name": "adam"}, {"name": "muon", "convolutions": True}])
def test_frozen_parameters_stay_and_the_others_train_as_if_alone(settings):
    rng, settings = np.random.default_rng(0), {"weight_decay": 0.1, **settings}
    params, *gradients = (draw(rng, "head", "stage_0", "stage_1") for _ in range(4))
    *_, last = run(make_optimizer(config(freeze="stage_0,*1/dense", **settings)), params, gradients)[0]
    heads = [{"head": tree["head"]} for tree in (params, *gradients)]
    *_, alone = run(make_optimizer(config(**settings)), heads[0], heads[1:])[0]
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-4), last, params | alone)
    jax.tree.map(np.testing.assert_array_equal, last["stage_1"], params["stage_1"])


@pytest.mark.parametrize("name", ["adam", "muon"])
def test_weight_decay_spares_what_has_no_gradient(name):
    params = draw(np.random.default_rng(0), "labelled", "unlabelled")
    gradient = params | {"unlabelled": optax.tree.zeros_like(params["unlabelled"])}
    plain, decayed = (
        run(make_optimizer(config(name=name, weight_decay=decay)), params, [gradient])[0][0]
        for decay in (0, 0.5)
    )
    shrunk = jax.tree.map(np.subtract, plain, decayed)
    np.testing.assert_allclose(
        *(2 * shrunk["labelled"]["dense"]["kernel"], params["labelled"]["dense"]["kernel"]), atol=1e-5
    )
    jax.tree.map(np.testing.assert_array_equal, decayed["unlabelled"], params["unlabelled"])


@pytest.mark.parametrize("decay", [0.5, 0.9999])
def test_the_moving_average_is_a_weighted_mean_of_the_steps_so_far(decay):
    rng = np.random.default_rng(0)
    params, *gradients = (draw(rng, "head", "trunk") for _ in range(7))
    history, state = run(make_optimizer(config(ema_decay=decay, freeze="trunk")), params, gradients)
    expected = np.average(
        [its["head"]["dense"]["kernel"] for its in history], 0, decay ** np.arange(6.0)[::-1]
    )
    np.testing.assert_allclose(moving_average(state)["head"]["dense"]["kernel"], expected, atol=1e-5)
    jax.tree.map(np.testing.assert_array_equal, moving_average(state)["trunk"], params["trunk"])


@pytest.mark.parametrize(
    "settings",
    [
        {"name": "amsgrad_torch", "schedule": "stairs", "final_fraction": 0.9, "clip_norm": 0.0},
        {"name": "adam", "weight_decay": 0.1, "clip_norm": 3.0, "beta2": 0.99},
    ],
    ids=["amsgrad", "adam"],
)
def test_every_step_is_pytorchs(torch, settings):
    from benchmarks.twin_training import make_update

    recipe, rng = (
        config(learning_rate=0.01, warmup_steps=5, decay_steps=20, **settings),
        np.random.default_rng(0),
    )
    params = {"kernel": rng.normal(size=(4, 3)).astype("f"), "bias": rng.normal(size=3).astype("f")}
    theirs = {name: torch.tensor(array) for name, array in params.items()}
    optimizer, update = make_optimizer(recipe), make_update(recipe, theirs.values())
    state, our_update = optimizer.init(params), jax.jit(optimizer.update)
    for size in np.geomspace(10, 0.01, 50):  # Gradients that shrink tell the two kinds of AMSGrad apart.
        gradients = {name: rng.normal(0, size, array.shape).astype("f") for name, array in params.items()}
        changes, state = our_update(gradients, state, params)
        params = optax.apply_updates(params, changes)
        for name, weights in theirs.items():
            weights.grad = torch.tensor(gradients[name])
        update()
        for name, weights in theirs.items():
            np.testing.assert_allclose(params[name], weights, atol=5e-6)
