import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from jaxslots.devices import platform
from jaxslots.nn import BroadcastDecoder, GaussianSlots, SetTransformer, SlotAttention, SoftPosition, match
from tests.helpers import random_variables

RNG = np.random.default_rng(0)
SLOTS, INPUTS = RNG.normal(size=(2, 3, 8)).astype(np.float32), RNG.normal(size=(2, 10, 6)).astype(np.float32)


@pytest.mark.parametrize("softmax_over", ["slots", "inputs"])
def test_slots_are_a_set_and_so_are_inputs(softmax_over):
    layer = SlotAttention(8, softmax_over=softmax_over)
    params, apply = jax.jit(layer.init)(jax.random.key(0), SLOTS, INPUTS), jax.jit(layer.apply)
    result, reversed_ = apply(params, SLOTS, INPUTS), apply(params, SLOTS[:, ::-1], INPUTS[:, ::-1])
    np.testing.assert_allclose(reversed_.slots[:, ::-1], result.slots, atol=1e-4)
    np.testing.assert_allclose(
        result.attention.sum(2 if softmax_over == "slots" else 1), 1, atol=0.05
    )  # Less an epsilon.


@pytest.mark.parametrize(
    ("layer", "target"),
    [
        (SlotAttention(8, iterations=2), "cpu"),
        (SlotAttention(8, iterations=2, softmax_over="inputs"), "cpu"),
        (SetTransformer(1, 2, 4, 8), "cpu"),
        (SetTransformer(1, 2, 4, 8), "gpu"),
    ],
)
def test_padding_changes_nothing_in_a_batch_or_under_vmap(layer, target):
    params = random_variables(np.random.default_rng(0), lambda key: layer.init(key, SLOTS, INPUTS))
    mask = np.array([np.arange(10) % 3 > 0, np.zeros(10, bool)])  # The second example is all padding.
    padded = np.where(mask[..., None], INPUTS, np.nan)
    unpadded = jax.tree.leaves(jax.jit(layer.apply)(params, SLOTS[:1], INPUTS[:1, mask[0]]))

    def total(params):
        results = jax.tree.leaves(layer.apply(params, SLOTS, padded, mask))
        return (results[0] ** 3).sum(), results

    with platform.override_target(target):
        gradients, results = jax.jit(jax.grad(total, has_aux=True))(params)
        singly = jax.jit(jax.vmap(layer.apply, (None, 0, 0, 0)))(params, SLOTS, padded, mask)
    assert all(np.isfinite(array).all() for array in jax.tree.leaves((gradients, results)))
    np.testing.assert_allclose(results[0][:1], unpadded[0], atol=1e-5)
    for one, batched in zip(jax.tree.leaves(singly), results, strict=True):
        np.testing.assert_allclose(one, batched, atol=1e-5)
    if isinstance(layer, SlotAttention):
        attention = results[1].swapaxes(1, 2)
        np.testing.assert_allclose(attention[mask], unpadded[1][0].T, atol=1e-5)
        assert not attention[~mask].any()


def test_first_slots_are_drawn_alike_under_vmap():
    layer, keys = GaussianSlots(3, 8), jax.random.split(jax.random.key(0))
    batched, params = layer.init_with_output(keys[0], keys)
    np.testing.assert_array_equal(jax.vmap(layer.apply, (None, 0))(params, keys), batched)


def test_remat_changes_no_gradient_and_holds_less():
    def gradients(remat):
        decoder = BroadcastDecoder((4, 2), doublings=2, remat=remat)
        params = jax.jit(decoder.init)(jax.random.key(0), SLOTS)
        step = (
            jax.jit(jax.grad(lambda params: (decoder.apply(params, SLOTS) ** 2).sum()))
            .lower(params)
            .compile()
        )
        return step(params), step.memory_analysis().temp_size_in_bytes

    (plain, plain_bytes), (again, remat_bytes) = gradients(False), gradients(True)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-5), plain, again)
    assert remat_bytes < 0.7 * plain_bytes


def test_each_layer_of_the_broadcast_decoder_has_its_width():
    def shapes(widths):
        decoder = BroadcastDecoder((4, 2), doublings=2, widths=widths)
        layers = jax.eval_shape(decoder.init, jax.random.key(0), SLOTS)["params"]["upsampler"]
        return [layers[name]["kernel"].shape[2:] for name in ("up_0", "up_1", "refine", "output")]

    assert shapes(()) == [(8, 8), (8, 8), (8, 8), (8, 1)]
    assert shapes((6, 4, 2)) == [(8, 6), (6, 4), (4, 2), (2, 1)]
    with pytest.raises(ValueError, match="take 3 widths"):
        shapes((6, 4))


@pytest.mark.parametrize(("per_cell", "rank"), [(False, 3), (True, 12)])
def test_positions_lie_on_a_plane_unless_each_cell_has_its_own(per_cell, rank):
    added, _ = SoftPosition(per_cell=per_cell).init_with_output(jax.random.key(0), np.zeros((4, 3, 16), "f"))
    assert np.linalg.matrix_rank(added.reshape(12, 16), tol=1e-4) == rank


@pytest.mark.parametrize(("targets", "slots"), [(1, 1), (4, 7), (6, 7), (9, 12)])
def test_matching_equals_scipy_with_padding(targets, slots):
    rng = np.random.default_rng(targets)
    cost, present = rng.normal(size=(30, targets, slots)), rng.random((30, targets)) < 0.7
    for pairs, real, chosen in zip(cost, present, np.asarray(jax.jit(match)(cost, present)), strict=True):
        assert len(set(chosen)) == targets
        np.testing.assert_array_equal(chosen[real], linear_sum_assignment(pairs[real])[1])
