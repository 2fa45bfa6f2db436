import jax
import numpy as np
import pytest

from jaxslots.models.musicslots.chord_task import mix
from tests.helpers import make_task
from tests.twin_steps import assert_same_steps


def test_the_paper_network_has_the_official_parameter_count():
    shapes = jax.eval_shape(make_task("musicslots:paper").init, jax.random.key(0))
    assert sum(array.size for array in jax.tree.leaves(shapes)) == 3_500_417


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"features": 8, "mask": "softmax", "implicit": False, "softmax_over": "slots", "strides": (1, 1)},
        {"features": 8, "mask": "sigmoid", "implicit": False},
    ],
    ids=["paper", "textbook", "sigmoid"],
)
def test_outputs_gradients_and_steps_equal_the_pytorch_twin(torch, settings):
    from benchmarks.musicslots_twin import Twin, to_torch

    task = make_task(
        "musicslots:paper", data__name="jazznet_tiny", **{f"model__{k}": v for k, v in settings.items()}
    )
    model, rng = task.config.model, np.random.default_rng(0)
    # Random biases and norm scales too, so that a mix-up among them would show.
    params = jax.tree.map(
        lambda array: rng.normal(
            0, np.prod(array.shape[:-1]) ** -0.5 if array.ndim > 1 else 0.5, array.shape
        ).astype(np.float32),
        jax.eval_shape(task.init, jax.random.key(0))["params"],
    )
    batch, constants = {"notes": task.examples("test")[0]["notes"][None]}, task.constants()
    keys = jax.random.split(jax.random.key(1), 1)

    @jax.jit
    def ours(params, constants):
        def loss(params):
            return task.loss({"params": params}, batch, constants, keys, 0.0).value.mean()

        chord = mix(batch, constants)
        return (
            chord.db,
            task.network.apply({"params": params}, chord, keys).spectrograms,
            *jax.value_and_grad(loss)(params),
        )

    db, slots, loss, gradients = jax.device_get(ours(params, constants))
    twin = Twin(model).double()
    twin.load_state_dict(to_torch(params))
    noise = np.array(jax.random.normal(keys[0], (model.slots, model.features)))[None]
    power, twin_loss = twin(torch.tensor(db).double(), torch.tensor(noise).double())
    twin_loss.backward()

    expected = 10 * power.detach().log10().numpy()
    np.testing.assert_allclose(slots, expected, atol=1e-3 * expected.std())
    assert loss == pytest.approx(twin_loss.item(), rel=1e-5)
    first, gradients = gradients, to_torch(gradients)
    overall = torch.cat([gradient.flatten() for gradient in gradients.values()]).norm()
    for name, parameter in twin.named_parameters():
        wanted = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
        assert (gradients[name] - wanted).norm() <= 3e-3 * wanted.norm() + 1e-7 * overall, name
    if model.mask == "sigmoid":  # The others take seconds for each step.
        assert_same_steps(
            task.config,
            params,
            lambda params, step: ours(params, constants)[-1] if step else first,
            twin,
            lambda step: twin(torch.tensor(db).double(), torch.tensor(noise).double())[1],
            to_torch,
            tolerance=0.05,
        )
