"""A program that uses only what docs/python.md promised at the first release. It has to run unchanged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxslots


class Gain(jaxslots.Task, name="released_gain"):
    @classmethod
    def default_config(cls):
        config = super().default_config()
        config.update(steps=60, batch_size=4, wanted=2.0)
        config.optimizer.learning_rate = 0.2
        return config

    def example_shapes(self):
        return {"row": jax.ShapeDtypeStruct((), np.int32)}

    def examples(self, split):
        return [{"row": np.int32(row)} for row in range(6)]

    def constants(self):
        return {"levels": np.linspace(0.5, 1, 6, dtype=np.float32)}

    def init(self, key):
        return {"params": {"gain": jnp.zeros(1)}}

    def loss(self, variables, batch, constants, keys, progress):
        error = (variables["params"]["gain"] - self.config.wanted) * constants["levels"][batch["row"]]
        return jaxslots.Loss(error**2, {"error": jnp.abs(error)})

    def evaluate(self, run, split):
        errors = run(self.score, split, limit=2 if run.in_training else None)["error"]
        return {"loss": float(np.mean(errors**2)), "worst": float(errors.max()), "examples": len(errors)}


def test_a_task_is_trained_scored_exported_and_loaded(tmp_path):
    model = jaxslots.train(jaxslots.get_config(Gain.default_config(), {"wanted": 1.5}), tmp_path / "run")
    assert model.config.wanted == 1.5
    assert model.variables["params"]["gain"].item() == pytest.approx(1.5, abs=0.1)
    scores = jaxslots.evaluate(model, "validation", overrides={"wanted": 3.5, "eval.examples": 0})
    assert scores["examples"] == 6 and scores["worst"] == pytest.approx(2, abs=0.1)
    jaxslots.export(model, tmp_path / "gain.safetensors")
    loaded = jaxslots.load(tmp_path / "gain.safetensors")
    assert loaded.variables["params"]["gain"] == model.variables["params"]["gain"]
    with pytest.raises(jaxslots.JaxslotsError, match="wanted"):
        jaxslots.evaluate(loaded, overrides={"wantd": 1})


def test_the_public_names_are_still_there():
    from jaxslots import nn

    functions = {"evaluate", "example", "export", "get_config", "load", "load_dictionary", "train"}
    layers = {
        "BroadcastDecoder",
        "Conv",
        "ConvTranspose",
        "GRUCell",
        "GaussianSlots",
        "SlotAttention",
        "SoftPosition",
    }
    for module, names in (
        (jaxslots, {*functions, "JaxslotsError", "Loss", "Task"}),
        (nn, {*layers, "match"}),
    ):
        assert names <= set(module.__all__) and all(callable(getattr(module, name)) for name in names)
