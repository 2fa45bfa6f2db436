"""Trains the demix paper's U-Net under `jax.pmap`, in a loop of its own.

    python examples/train_with_pmap.py
    JAX_NUM_CPU_DEVICES=4 python examples/train_with_pmap.py

The data is generated: spectrograms of steady partials, with noise to remove.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Key

from jaxslots.networks import DemixUNet

Spectrograms = Float[np.ndarray, "devices batch time bands"]
State = tuple[Any, Any, Any]  # The parameters, the batch statistics and the optimiser's state.

STEPS, BATCH_PER_DEVICE, FRAMES, BANDS = 40, 2, 16, 16

network = DemixUNet(narrowing=16, dtype=jnp.float32, remat=False)  # The paper's has narrowing=1.
optimizer = optax.adam(1e-2)


def make_batch(rng: np.random.Generator) -> tuple[Spectrograms, Spectrograms]:
    """Noisy spectrograms and clean ones."""
    partials = rng.random((jax.local_device_count(), BATCH_PER_DEVICE, 1, BANDS)) < 0.3
    clean = np.repeat(partials, FRAMES, axis=2).astype(np.float32)
    return clean + 0.3 * rng.random(clean.shape, np.float32), clean


@functools.partial(jax.pmap, axis_name="devices", in_axes=(None, 0))
def init(key: Key[Array, ""], noisy: Float[Array, "batch time bands"]) -> State:
    """Every device gets the same key, and so the same state."""
    variables = network.init(key, noisy)
    return variables["params"], variables["batch_stats"], optimizer.init(variables["params"])


@functools.partial(jax.pmap, axis_name="devices", donate_argnums=0)
def step(
    state: State, noisy: Float[Array, "batch time bands"], clean: Float[Array, "batch time bands"]
) -> tuple[State, Float[Array, ""]]:
    params, stats, moments = state

    def loss_of(params: Any) -> tuple[Float[Array, ""], Any]:
        variables = {"params": params, "batch_stats": stats}
        denoised, updated = network.apply(variables, noisy, train=True, mutable=["batch_stats"])
        return jnp.mean((denoised - clean) ** 2), updated["batch_stats"]

    (loss, new_stats), gradients = jax.value_and_grad(loss_of, has_aux=True)(params)
    loss, new_stats, gradients = jax.lax.pmean((loss, new_stats, gradients), "devices")
    updates, moments = optimizer.update(gradients, moments)
    return (optax.apply_updates(params, updates), new_stats, moments), loss


def main() -> None:
    rng = np.random.default_rng(0)
    state = init(jax.random.key(0), make_batch(rng)[0])
    for number in range(STEPS):
        state, losses = step(state, *make_batch(rng))
        print(f"step {number + 1}: loss {np.asarray(losses)[0]:.4f}")


if __name__ == "__main__":
    main()
