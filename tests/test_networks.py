"""`jaxslots.networks`, as its docstrings describe it and as the examples use it."""

import contextlib
import io
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxslots import networks
from tests.helpers import on_devices

NARROW = {"narrowing": 16, "dtype": "float32", "remat": False}
SOUND, CONDITION = np.zeros((2, 10_240), "f"), np.eye(40, dtype="f")[:6]


def recognize(key):
    network = networks.TransformerRecognizer(layers=1, **NARROW)
    return network.init_with_output(key, networks.log_mel(SOUND), networks.Dropout(None))


def transcribe(key):
    network = networks.OnsetsAndFrames(**NARROW)
    return network.init_with_output(key, networks.log_mel(SOUND), CONDITION, networks.Dropout(None))


def separate(key):
    magnitude, roll = np.zeros((2, 65, 513), "f"), np.zeros((6, 65, 88), "f")
    return networks.UNetSeparator("sum", **NARROW).init_with_output(key, magnitude, roll, CONDITION, False)


def separate_voices(key):
    return networks.AudioSlots(3, depths=(1, 1, 1, 1), **NARROW).init_with_output(key, SOUND[:, :2000])


@pytest.mark.parametrize(
    ("run", "shapes"),
    [
        (recognize, [(2, 39)]),
        (transcribe, [(6, 65, 88)] * 2),
        (separate, [(6, 65, 513)]),
        (separate_voices, [(2, 3, 17, 257), (2, 3, 256)]),
    ],
)
def test_outputs_and_collections_are_as_documented(run, shapes):
    outputs, variables = jax.eval_shape(run, jax.random.key(0))
    assert [output.shape for output in jax.tree.leaves(outputs)] == shapes
    assert variables.keys() == {"params", "batch_stats"}


def check_examples():
    for name in ("train_with_pmap.py", "train_on_mesh.py"):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            runpy.run_path(str(Path(__file__).parents[1] / "examples" / name), run_name="__main__")
        losses = [float(line.split()[-1]) for line in printed.getvalue().splitlines()]
        assert np.mean(losses[-5:]) < losses[0] / 4, (name, losses)


def test_the_examples_learn_on_two_devices():
    on_devices(2, check_examples)
