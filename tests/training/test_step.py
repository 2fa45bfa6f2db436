from types import SimpleNamespace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxslots.nn.norm import BatchNorm
from jaxslots.training import compiler, hlo
from jaxslots.training import mesh as meshes
from jaxslots.training.config import override
from jaxslots.training.step import Trainer
from jaxslots.training.task import Loss, Task
from tests.helpers import make_task, on_devices


class Network(nn.Module):
    @nn.compact
    def __call__(self, x):
        for _ in range(3):
            x = jnp.tanh(BatchNorm(1.0)(nn.Dense(3)(x), True) + 0.5)
        return (x - 1).sum(1) ** 2


class Normed(Task, name="test_normed"):
    def example_shapes(self):
        return {"x": jax.ShapeDtypeStruct((2,), np.float32)}

    def examples(self, split):
        return [{"x": row} for row in np.random.default_rng(0).normal(size=(32, 2)).astype("f")]

    def init(self, key):
        return Network().init(key, jnp.zeros((1, 2)))

    def loss(self, variables, batch, constants, keys, progress):
        value, state = Network().apply(variables, batch["x"], mutable="batch_stats")
        return Loss(value, {}, state)


def check_batch_statistics():
    for setting, parts in (("global", 1), ("device", 4)):
        task = Normed(override(Normed.default_config(), {"batch_statistics": setting}))
        trainer, x = Trainer(task), np.stack([example["x"] for example in task.examples("train")])
        start = jax.device_get((state := trainer.init())["variables"])

        def mean_over_parts(params, task=task, start=start, x=x, parts=parts):
            def one(x):
                loss = task.loss({**start, "params": params}, {"x": x}, {}, None, 0)
                return loss.value.mean(), loss.state["batch_stats"]

            return jax.tree.map(lambda each: each.mean(0), jax.vmap(one)(x.reshape(parts, -1, 2)))

        (loss, statistics), gradients = jax.jit(jax.value_and_grad(mean_over_parts, has_aux=True))(
            start["params"]
        )
        inputs = (state, meshes.put_batch(trainer.mesh, {"x": x}), {}, trainer.stop_flag(False))
        step = trainer.step.lower(*inputs).compile()
        state, metrics = step(*inputs)
        norm = np.linalg.norm(np.concatenate(jax.tree.leaves(gradients), None))
        np.testing.assert_allclose([metrics["loss"], metrics["gradient_norm"]], [loss, norm], rtol=1e-4)
        for found, wanted in zip(
            *map(jax.tree.leaves, (state["variables"]["batch_stats"], statistics)), strict=True
        ):
            np.testing.assert_allclose(found, wanted, atol=1e-5)
        assert (hlo.summarise(step.as_text())["all_reduce"] <= 2) == (setting == "device")


def test_a_frozen_module_keeps_its_weights_and_its_statistics():
    task = Normed(override(Normed.default_config(), {"optimizer.freeze": ("*_0",)}))
    trainer, x = Trainer(task), np.stack([example["x"] for example in task.examples("train")])
    before = jax.tree.map(np.array, (state := trainer.init())["variables"])
    state, _ = trainer.step(state, meshes.put_batch(trainer.mesh, {"x": x}), {}, trainer.stop_flag(False))
    for collection, modules in jax.tree.map(np.array_equal, before, state["variables"]).items():
        for name, same in modules.items():
            assert jax.tree.all(same) == name.endswith("_0"), (collection, name)


def test_batch_statistics_are_those_of_the_whole_batch_or_of_each_device():
    on_devices(4, check_batch_statistics)


@pytest.mark.parametrize(
    ("capability", "dtype"), [("7.5", "float32"), ("8.0", "bfloat16"), ("10.0", "bfloat16")]
)
def test_a_gpu_without_bfloat16_computes_in_float32(capability, dtype):
    gpu = SimpleNamespace(platform="gpu", compute_capability=capability, device_kind="a GPU")
    task = make_task("vae:tiny", dtype="bfloat16")
    assert compiler.in_native_dtype(task, SimpleNamespace(devices=np.array([gpu]))).config.dtype == dtype
    assert task.config.dtype == "bfloat16"


def test_a_setting_that_the_compiler_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(
        compiler._OPTIONS, "cpu", {"xla_no_such_setting": True, "xla_cpu_enable_fast_math": False}
    )
    assert compiler.compiler_options(meshes.make_mesh(), True) == {"xla_cpu_enable_fast_math": False}


def test_a_gpu_gets_xlas_defaults_but_for_determinism():
    mesh = SimpleNamespace(devices=np.array([SimpleNamespace(platform="gpu")]))
    assert compiler.compiler_options(mesh, deterministic=False) is None
    options = compiler.compiler_options(mesh, deterministic=True)
    assert options["xla_gpu_deterministic_ops"]
    jax.jit(jax.lax.neg).lower(1.0).compile(options)  # It raises at a name that XLA does not know.
