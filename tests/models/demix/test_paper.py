import functools

import jax
import numpy as np
import pytest

from benchmarks.overfit import overfit
from jaxslots.errors import JaxslotsError
from jaxslots.models.demix.networks import denoise
from jaxslots.models.demix.paper import UNet
from tests.helpers import make_task, random_variables
from tests.twin_steps import STEPS, assert_same_steps


def test_the_full_size_has_the_twins_parameters_and_the_papers_snippets(torch):
    from benchmarks.demix_twin import Twin

    task = make_task("demix:paper")
    variables = jax.eval_shape(task.init, jax.random.key(0))
    with torch.device("meta"):
        wanted = sum(p.numel() for p in Twin().parameters())
    assert sum(p.size for p in jax.tree.leaves(variables["params"])) == wanted
    sound = jax.ShapeDtypeStruct((1, task.format.samples), np.float32)
    assert jax.eval_shape(functools.partial(denoise, task.network), variables, sound)[0].shape == (
        1,
        256,
        256,
    )


def test_output_gradients_statistics_and_steps_match_the_twin(torch):
    from benchmarks.demix_twin import Twin, to_torch

    rng, network, twin = np.random.default_rng(0), UNet(16, "float32", False), Twin(16)
    source, canonical = rng.exponential(size=(2, 3, 32, 48)).astype("f")
    variables = random_variables(rng, lambda key: network.init(key, source))
    twin.load_state_dict(to_torch(*variables.values()))

    def loss(params, source, canonical):
        found, state = network.apply({**variables, "params": params}, source, True, mutable="batch_stats")
        return ((found - canonical) ** 2).mean(), (found, state)

    differentiated = jax.jit(jax.grad(loss, has_aux=True))
    gradients, (found, state) = differentiated(variables["params"], source, canonical)
    wanted = twin(torch.tensor(source))
    torch.nn.functional.mse_loss(wanted, torch.tensor(canonical)).backward()
    np.testing.assert_allclose(found, wanted.detach(), atol=1e-4)
    for name, gradient in to_torch(gradients).items():
        theirs = twin.get_parameter(name).grad
        assert (gradient - theirs).norm() < 5e-3 * theirs.norm(), name
    for name, statistic in to_torch(state["batch_stats"]).items():
        np.testing.assert_allclose(statistic, twin.get_buffer(name), rtol=1e-4, atol=1e-6)
    pairs = rng.exponential(size=(STEPS, 2, *source.shape)).astype("f")
    assert_same_steps(
        make_task("demix:paper").config,
        variables["params"],
        lambda params, step: differentiated(params, *pairs[step])[0],
        twin,
        lambda step: (twin(torch.tensor(pairs[step, 0])) - torch.tensor(pairs[step, 1])).square().mean(),
        to_torch,
        tolerance=0.05,
    )


def test_a_narrow_unet_overfits_one_batch_under_every_loss():
    settings = {"model__narrowing": 16, "model__losses": "mse,huber,ssim", "data__frames": 16}
    settings |= {"optimizer__warmup_steps": 3, "optimizer__learning_rate": 1e-2}
    terms = overfit(make_task("demix:paper", data__name="toy_piano", batch_size=1, steps=150, **settings))
    assert all(last < first / 2 for first, last in terms.values()) and len(terms) == 4, terms


@pytest.mark.parametrize(
    ("config", "settings", "message"),
    [
        ("demix", {"model__narrowing": 2}, "use the size :paper"),
        ("demix", {"model__losses": "mes"}, "did you mean 'mse'"),
        ("demix", {"demixer__method": "adam"}, "needs demixer.method=fista"),
        ("demix", {"demixer__sparsity": 0.1}, "need demixer.method=adam"),
        ("demix:paper", {"data__frames": 100}, "a multiple of 16"),
        ("piano", {"data__name": "slakh"}, "unknown data.name"),
    ],
)
def test_settings_that_cannot_work_are_refused(config, settings, message):
    with pytest.raises(JaxslotsError, match=message):
        make_task(config, **settings)
