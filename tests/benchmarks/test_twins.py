import jax
import numpy as np
import pytest

from benchmarks.gpu_check.parts import PAPERS
from benchmarks.gpu_check.training import make_task
from jaxslots.nn.norm import Dropout
from tests.helpers import random_variables


def task_and_batch(name, **more):
    task = make_task(f"{name}:paper", {"batch_size": 2, **PAPERS[name], **more})
    rng = np.random.default_rng(0)
    draws = {"f": lambda shape: rng.random(shape), "i": lambda shape: rng.integers(0, 9, shape)}
    batch = {
        name: draws.get(like.dtype.kind, lambda shape: rng.random(shape) < 0.1)((2, *like.shape)).astype(
            like.dtype
        )
        for name, like in task.example_shapes().items()
    }
    return task, batch


@pytest.mark.parametrize("name", sorted(set(PAPERS) - {"key"}))
def test_a_twins_step_stays_on_its_device_and_runs_under_autocast(torch, monkeypatch, name):
    """The meta device stands for a GPU. It holds no values, so that reading one on the host raises."""
    from torch.utils._python_dispatch import TorchDispatchMode

    from benchmarks import twins

    on_host = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            tensors = [leaf for leaf in jax.tree.leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
            on_host.extend(operation for tensor in tensors if tensor.ndim and not tensor.is_meta)
            if operation is torch.ops.aten.equal.default:  # `istft` asks whether its windows leave a gap.
                return False
            return operation(*args, **kwargs or {})

    task, batch = task_and_batch(name)
    step = twins.make_step(task, twins.make_rival(task, batch, "meta", torch.channels_last))
    with Watch(), monkeypatch.context() as patch:
        # With no cuDNN, a GRU would run frame by frame in Python.
        patch.setattr(torch.nn.GRU, "forward", lambda gru, x: [x @ gru.weight_ih_l0[: 2 * gru.hidden_size].T])
        assert step().is_meta
    assert not on_host
    rival = twins.make_rival(task, batch, "cpu", torch.channels_last)
    assert twins.make_step(task, rival, torch.bfloat16)().isfinite()


def test_the_cell_that_is_written_out_for_the_compiler_is_pytorchs(torch, monkeypatch):
    from benchmarks.musicslots_twin import Cell

    cell, inputs = Cell(5, 3), (torch.randn(4, 5), torch.randn(4, 3))
    fused = cell(*inputs)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    monkeypatch.delattr(torch.nn.GRUCell, "forward")
    torch.testing.assert_close(cell(*inputs), fused)


@pytest.mark.parametrize("name", ["chord", "downbeat"])
def test_spectnts_losses_gradients_and_statistics_match_the_twin(torch, monkeypatch, name):
    from benchmarks import twins

    monkeypatch.setattr(Dropout, "__call__", lambda self, x, rate: x)
    monkeypatch.setattr(torch.nn.Dropout, "forward", lambda self, x: x)
    task, batch = task_and_batch(
        name, **{"model.depth": 1 + (name == "chord"), "model.attention_heads": (2, 4)}
    )
    rng = np.random.default_rng(1)
    batch["sound"] = rng.integers(-(2**14), 2**14, batch["sound"].shape, np.int16)
    batch["seconds"][:] = 60
    batch["notes"][..., 2] = rng.integers(21, 109, batch["notes"].shape[:2])
    batch["beats"][..., 1] = rng.integers(0, 5, batch["beats"].shape[:2])
    batch["chord"][0, :2] = -1  # Unknown.
    variables = jax.tree.map(np.asarray, random_variables(np.random.default_rng(0), task.init))
    variables["params"]["harmonics"]["q"] = np.float32(0.8)

    def loss(params):
        keys = jax.random.split(jax.random.key(0), 2)
        result = task.loss({**variables, "params": params}, batch, {}, keys, 0.0)
        return sum(result.metrics.values()).mean(), result.state

    (value, state), gradients = jax.jit(jax.value_and_grad(loss, has_aux=True))(variables["params"])
    rival = twins.make_rival(task, batch, "cpu", torch.contiguous_format)
    rival.network.load_state_dict(rival.to_torch(*variables.values()))
    (theirs := rival.loss(rival.inputs)).backward()

    assert value == pytest.approx(theirs.item(), rel=1e-4)
    for key, statistic in rival.to_torch(state["batch_stats"]).items():
        np.testing.assert_allclose(
            statistic, rival.network.get_buffer(key), rtol=1e-3, atol=1e-4, err_msg=key
        )
    ours, theirs = rival.to_torch(gradients), {key: its.grad for key, its in rival.network.named_parameters()}
    assert ours.keys() == theirs.keys()
    floor = 1e-5 * max(gradient.norm() for gradient in theirs.values())
    for key, gradient in theirs.items():
        assert (ours[key] - gradient).norm() < 0.01 * gradient.norm() + floor, key
