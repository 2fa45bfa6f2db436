"""The shipped models as pure functions, under a user's own transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxslots
from jaxslots import pretrained
from jaxslots.devices.platform import override_target
from jaxslots.io import audio as audio_io
from jaxslots.metrics.separation import sdr
from tests.helpers import on_devices, shipped

NAMES = list(pretrained.shipped())
LENGTH = 9001


def excerpt(channels=1):
    sound = audio_io.read(jaxslots.example("song")).mono(16000)
    return sound[32000 : 32000 + channels * LENGTH].reshape(channels, LENGTH).T


def energy(outputs):
    return sum(jnp.square(leaf).mean() for leaf in jax.tree.leaves(outputs))


@pytest.mark.parametrize("name", NAMES)
def test_under_jit_vmap_and_grad(name):
    model = shipped(name)
    assert (model.sample_rate, model.channels) == ((44100, 2) if name == "stems" else (16000, 1))

    def loss(variables, waveform):
        outputs = model.apply(variables, waveform[None])
        assert outputs._fields and all(len(leaf) == 1 for leaf in jax.tree.leaves(outputs))
        return energy(outputs)

    run = jax.jit(jax.vmap(jax.value_and_grad(loss, 1), (None, 0)))
    sounds = np.stack([excerpt(model.channels), 0 * excerpt(model.channels)])
    values, gradients = run(model.variables, sounds)
    assert np.isfinite(gradients).all() and gradients[0].any() and values[0] != values[1]
    np.testing.assert_allclose(run(model.variables, sounds[[0, 0]])[0], values[0], rtol=1e-4)
    assert run(jax.tree.map(lambda weights: weights / 2, model.variables), sounds)[0][0] != values[0]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("target", "platform"), [("tpu", "tpu"), ("gpu", "cuda")])
def test_it_lowers_for_accelerators_with_no_callback(name, target, platform):
    model = shipped(name)
    with override_target(target):
        traced = jax.jit(model.apply).trace(model.variables, np.zeros((2, LENGTH, model.channels), "f"))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "dot_general" in text and "callback" not in text


def check_sharded():
    mesh, rows = jax.make_mesh((2,), ("batch",)), PartitionSpec("batch")
    sounds = np.stack([excerpt(), excerpt()[::-1]])
    sharded = jax.device_put(sounds, NamedSharding(mesh, rows))

    def by_hand(model):
        return jax.shard_map(model.apply, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows)

    for model in map(shipped, NAMES):
        for apply in (model.apply, by_hand(model)):
            outputs = (
                jax.jit(apply)
                .trace(model.variables, jax.device_put(sounds.repeat(model.channels, 2), sharded.sharding))
                .out_info
            )
            assert all(leaf.sharding.spec[0] == "batch" for leaf in jax.tree.leaves(outputs))
    model = shipped("piano")
    run = jax.jit(jax.value_and_grad(lambda *arguments: energy(model.apply(*arguments))))
    for found, expected in zip(
        *(jax.tree.leaves(run(model.variables, its)) for its in (sharded, sounds)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3 * np.abs(expected).max())


def test_rows_stay_on_their_devices_and_give_the_same_gradient():
    on_devices(2, check_sharded)


def test_a_separators_waveforms_sum_to_the_input_and_are_as_good_as_those_of_separate(outside_data):
    model, folder = shipped("vocals"), outside_data("mir-1k") / "tammy_1"
    true, rest = (audio_io.read(folder / f"{name}.opus").mono(16000)[:48000] for name in ("voice", "backing"))
    mixture = true + rest * true.std() / rest.std()
    voice, backing, *_ = jax.jit(model.apply)(model.variables, mixture[None, :, None])
    np.testing.assert_allclose((voice + backing).ravel(), mixture, atol=1e-6)
    assert sdr(true, np.ravel(voice)) > sdr(true, model.separate(mixture, 16000)["voice"]) - 1 > 6


def test_new_variables_take_effect():
    model, chord = jaxslots.load("piano"), jaxslots.example("chord")
    before = model.transcribe(chord).notes
    model.variables = jax.tree.map(np.zeros_like, model.variables)
    assert before and model.transcribe(chord).notes != before


@pytest.mark.parametrize(
    "waveform",
    [np.zeros(100, "f"), np.zeros((1, 100, 2), "f"), np.zeros((1, 0, 1), "f"), np.zeros((1, 100, 1), "i2")],
)
def test_other_arrays_are_refused(waveform):
    with pytest.raises(jaxslots.JaxslotsError, match="the waveform must"):
        shipped("piano").apply(shipped("piano").variables, waveform)
