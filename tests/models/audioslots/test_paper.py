import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxslots
from benchmarks.overfit import overfit
from jaxslots.data.speech.toy_speakers import toy_voice
from jaxslots.networks import AudioSlots
from jaxslots.nn.fourier_decoder import FourierDecoder, fourier_features
from tests.helpers import make_task, random_variables
from tests.twin_steps import assert_same_steps

NARROW = {
    "model__narrowing": 16,
    "model__depths": (1, 1, 1, 1),
    "data__name": "toy_speakers",
    "batch_size": 2,
}
NARROW["data__crop_seconds"] = 0.125


def test_the_full_size_has_the_papers_shapes_and_never_builds_the_broadcast():
    task = make_task("audioslots:paper", batch_size=1)
    variables = jax.eval_shape(task.init, jax.random.key(0))
    params = variables["params"]
    # ResNet-34 has 21,797,672, of which 513,000 classify, and 6,272 read the two colours that we lack.
    assert sum(a.size for a in jax.tree.leaves(params["encoder"])) == 21_797_672 - 513_000 - 6_272
    assert params["queries"].shape == (2, 4096)
    program = jax.make_jaxpr(task.network.apply)(variables, jnp.zeros((1, 8000)))
    shapes = {result.aval.shape for equation in program.eqns for result in equation.outvars}
    assert {(1, 32, 8, 512), (1, 2, 257, 65)} <= shapes
    assert max(np.prod(shape) for shape in shapes) < 257 * 65 * 4096 / 4


def test_the_split_decoder_equals_a_perceptron_over_the_broadcast():
    rng, decoder = np.random.default_rng(0), FourierDecoder(8, 3, 5)
    slots = rng.normal(size=(2, 3, 6)).astype("f")
    p = random_variables(rng, lambda key: decoder.init(key, slots, (7, 4)))["params"]
    parts = (slots[:, :, None, None], fourier_features((7, 4), 5))
    cells = np.concatenate([np.broadcast_to(x, (2, 3, 7, 4, x.shape[-1])) for x in parts], -1)
    hidden = (cells @ np.concatenate([p["slot"]["kernel"], p["cell"]["kernel"]]) + p["slot"]["bias"]).clip(0)
    hidden = (hidden @ p["hidden1"]["kernel"] + p["hidden1"]["bias"]).clip(0)
    expected = (hidden @ p["output"]["kernel"] + p["output"]["bias"])[..., 0]
    np.testing.assert_allclose(decoder.apply({"params": p}, slots, (7, 4)), expected, atol=1e-4)
    some = np.array([27, 0, 5, 5])
    drawn = decoder.apply({"params": p}, slots, (7, 4), some)
    np.testing.assert_allclose(drawn, expected[:, :, some // 4, some % 4], atol=1e-4)


def test_the_mask_loss_on_sampled_cells_estimates_a_weighted_loss_on_all():
    sizes = {"narrowing": 32, "depths": (1, 0, 0, 0), "bins": 16, "decoder_width": 8, "decoder_layers": 2}
    network = AudioSlots(2, loss="mask", sampled_cells=100_000, **sizes)
    voices = np.stack([toy_voice(speaker, 0.125) for speaker in range(2)]).astype("f")[None, None]
    variables = random_variables(np.random.default_rng(0), lambda key: network.init(key, voices[0, 0]))

    @jax.jit
    def both(keys):
        inputs = (variables, voices.sum(2), voices, False)
        return [network.apply(*inputs, its, method="losses") for its in (None, keys)], network.spectrum(
            voices
        )

    ((whole, masks), (sampled, _)), true = jax.device_get(both(jax.random.key(0)[None]))
    mixed = true[0, 0].sum(0)
    best = (true[0, 0] / mixed).real.clip(0, 1)
    errors = [(abs(mixed) * (its - masks[0, 0]) ** 2).mean(0) for its in (best, best[::-1])]
    odds = (np.arange(17)[:, None] % 4 == 0) / (1 + (np.arange(257) / 24) ** 2)
    assert whole["mse"] == pytest.approx(min(map(np.mean, errors)), rel=1e-3)
    assert sampled["mse"] == pytest.approx(min(np.average(its, weights=odds) for its in errors), rel=0.03)


def test_loss_gradients_statistics_and_steps_match_the_twin(torch):
    from benchmarks.audioslots_twin import Twin, to_torch

    task = make_task(
        "audioslots:paper", **NARROW | {"model__depths": (1, 2, 1, 1)}, data__sources=3, remat=True
    )
    variables = random_variables(np.random.default_rng(0), task.init)
    examples, constants = task.examples("train"), task.constants()

    def batch_of(step):
        return jax.tree.map(lambda *rows: np.stack(rows), *(examples[2 * step + row] for row in range(2)))

    def twin_loss(step):
        return twin(torch.from_numpy(np.array(task.play(batch_of(step), constants, None).voices[:, 0])))

    def loss(params, batch):
        keys = jax.random.split(jax.random.key(0))
        result = task.loss({**variables, "params": params}, batch, constants, keys, 0.0)
        return result.value.mean(), result.state

    differentiated = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (value, state), gradients = differentiated(variables["params"], batch_of(0))
    twin = Twin(task.config.model, 3, samples=2000)
    twin.load_state_dict(to_torch(*variables.values()))
    (theirs := twin_loss(0)).backward()

    assert value == pytest.approx(theirs.item(), rel=1e-4)
    for name, statistic in to_torch(state["batch_stats"]).items():
        np.testing.assert_allclose(statistic, twin.state_dict()[name], rtol=1e-3, atol=1e-4, err_msg=name)
    ours, theirs = to_torch(gradients), {name: weights.grad for name, weights in twin.named_parameters()}
    assert ours.keys() == theirs.keys()
    floor = 1e-5 * max(gradient.norm() for gradient in theirs.values())
    for name, gradient in theirs.items():
        assert (ours[name] - gradient).norm() < 0.01 * gradient.norm() + floor, name
    assert_same_steps(
        task.config,
        variables["params"],
        lambda params, step: differentiated(params, batch_of(step))[1],
        twin,
        twin_loss,
        to_torch,
        tolerance=0.05,
    )


def test_with_slot_attention_and_carried_slots_it_overfits_one_batch():
    settings = {"model__binding": "slot_attention", "data__windows": 2, "batch_size": 1, "steps": 30}
    task = make_task(
        "audioslots:paper", **NARROW | settings, optimizer__warmup_steps=3, optimizer__learning_rate=3e-3
    )
    first, last = overfit(task)["mse"]
    assert last < first / 3


def model(**settings):
    task = make_task("audioslots:paper", **NARROW | settings, eval__examples=1)
    return task.model(random_variables(np.random.default_rng(0), task.init))


def test_it_separates_any_length_and_is_scored_with_the_papers_oracle():
    voice = toy_voice(0, 0.3)
    stems = (separator := model(data__sources=3, eval__stitching="oracle")).separate(voice, 16000)
    assert list(stems) == ["speaker_1", "speaker_2", "speaker_3", "residual"]
    np.testing.assert_allclose(sum(stems.values()), voice, atol=1e-6)
    scores = jaxslots.evaluate(separator)
    assert scores["si_snri"] == scores["oracle_stitched_si_snri"] < 5 < scores["oracle_binary_si_snri"]


def test_the_oracle_and_autoencoder_rows():
    oracle = jaxslots.evaluate(model(eval__oracle=True, eval__mask="binary"))
    assert oracle["si_snri"] == oracle["oracle_binary_si_snri"] > 8
    autoencoder = model(model__autoencoder=True)
    assert autoencoder.variables["params"]["queries"].shape[0] == 1
    scores = jaxslots.evaluate(autoencoder)
    assert scores["oracle_binary_si_snri"] == pytest.approx(oracle["si_snri"], abs=0.01) != scores["si_snri"]
    with pytest.raises(jaxslots.JaxslotsError, match="can only be evaluated"):
        autoencoder.separate(toy_voice(0, 0.3), 16000)


@pytest.mark.parametrize(
    ("size", "key", "value", "cause"),
    [
        ("tiny", "model.binding", "slot_attention", "use the size :paper"),
        ("paper", "model.width", 32, "a setting of the fast design"),
        ("paper", "eval.window_seconds", 4, "only the length that it learned"),
        ("paper", "model.depths", "1,2", "four stages"),
        ("paper", "model.depths", "1,0,1,1", "only the first and the last ones may be 0"),
        ("narrow", "model.cycles", "0.2,0.2", "takes three numbers"),
        ("narrow", "model.loss", "masks", "did you mean 'mask'"),
        ("tiny", "data.sources", 1, "must be from 2"),
        ("tiny", "eval.overlap", 1, "must be from"),
        ("tiny", "eval.mask", "binry", "did you mean 'binary'"),
        ("tiny", "data.name", "slakh", "unknown data.name"),
    ],
)
def test_bad_settings_are_named(size, key, value, cause):
    with pytest.raises(jaxslots.JaxslotsError, match=cause):
        make_task(f"audioslots:{size}", **{key: value})
