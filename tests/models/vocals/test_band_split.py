import jax
import numpy as np
import optax

from jaxslots.nn.norm import Dropout
from jaxslots.nn.transformer import TransformerLayer
from tests.helpers import make_task, random_variables


def test_rotary_attention_knows_distances_and_not_places():
    rng, layer = np.random.default_rng(0), TransformerLayer(2, 8, 0.0, rotary=True)
    tokens = rng.normal(size=(1, 5, 8)).astype("f")
    variables = random_variables(rng, lambda key: layer.init(key, tokens, Dropout(None)))
    apply = jax.jit(lambda tokens, bias=None: layer.apply(variables, tokens, Dropout(None), bias))
    unseen = np.broadcast_to(np.where(np.arange(8) < 3, -1e9, 0), (1, 2, 8, 8)).astype("f")
    np.testing.assert_allclose(
        apply(np.pad(tokens, ((0, 0), (3, 0), (0, 0))), unseen)[:, 3:], apply(tokens), atol=1e-5
    )
    assert np.abs(apply(tokens[:, ::-1])[:, ::-1] - apply(tokens)).max() > 0.01


def test_the_transformer_learns_a_batch_with_no_loop():
    task = make_task("stems:tiny", model__design="band_split")
    batch = jax.tree.map(lambda *rows: np.stack(rows), *(task.examples("validation")[n] for n in range(2)))
    stems, optimizer = jax.jit(task.play)(batch, {}, None), optax.adam(5e-3)

    @jax.jit
    def step(variables, state):
        loss, slopes = jax.value_and_grad(
            lambda its: task.measure_stems(its, stems, batch)[0]["separation"].mean()
        )(variables)
        changes, state = optimizer.update(slopes, state)
        return optax.apply_updates(variables, changes), state, loss

    variables = jax.jit(task.init)(jax.random.key(0))
    state, losses = jax.jit(optimizer.init)(variables), []
    assert "stablehlo.while" not in step.lower(variables, state).as_text()
    for _ in range(20):
        variables, state, loss = step(variables, state)
        losses.append(loss)
    assert losses[-1] < 0.5 * losses[0]
