"""At the default precision, an accelerator rounds a float32 product's operands to TF32 or bfloat16."""

import jax
import numpy as np
import pytest
from jax.extend import core

from jaxslots.models.musicslots import networks
from jaxslots.music.bank import MEL
from jaxslots.training.config import override
from jaxslots.training.step import Trainer
from tests.helpers import make_task, shipped


def products(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from products(inner)


def assert_highest(program, module):
    """In a bfloat16 network, the float32 products of that module are those of the signal."""
    asked = {
        (frame.file_name, frame.line_num, product.params["precision"])
        for product in products(program.jaxpr)
        for frame in product.source_info.traceback.frames
        if frame.file_name.endswith(module) and product.invars[0].aval.dtype == "float32"
        if "binding" not in str(product.source_info.name_stack)  # It picks among the network's own tokens.
    }
    assert asked and not [place for *place, its in asked if its != (jax.lax.Precision.HIGHEST,) * 2]


@pytest.mark.parametrize("config", ["audioslots", "vocals"])
def test_tokens_are_made_at_the_highest_precision(config):
    task = make_task(f"{config}:tiny", dtype="bfloat16")
    state, batch, constants, _ = Trainer(task).input_shapes()
    keys = jax.random.split(jax.random.key(0), task.config.batch_size)
    loss = jax.make_jaxpr(lambda *inputs: task.loss(*inputs, keys, 0.0).value)
    assert_highest(loss(state["variables"], batch, constants), "tokens.py")


def test_chords_are_heard_and_drawn_at_the_highest_precision():
    config = override(shipped("chords").config, {"dtype": "bfloat16"})
    chord = networks.Chord(
        np.zeros((1, MEL.bands, MEL.frames), "f"), waveform=np.zeros((1, MEL.samples), "f")
    )
    init = jax.make_jaxpr(networks.make_named_slots(config).init)
    assert_highest(init(key := jax.random.key(0), chord, key[None]), "harmonic.py")
