"""Trains SpecTNT under `jax.jit`, with the batch sharded over a mesh, in a loop of its own.

    python examples/train_on_mesh.py
    JAX_NUM_CPU_DEVICES=4 python examples/train_on_mesh.py

The data is generated: short major triads, whose roots are to be named.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, Key

from jaxslots.networks import SpecTNT

State = tuple[Any, Any, Any]  # The parameters, the batch statistics and the optimiser's state.

STEPS, BATCH_PER_DEVICE, RATE, SAMPLES = 40, 4, 16_000, 1024
ROOTS = (0, 5, 7)  # C, F and G, which are also the classes of their major chords.

# The paper's chord model has widths=(64, 256), attention_heads=(8, 8) and blocks=5, and takes 12 seconds.
network = SpecTNT(
    heads=("chord",),
    modalities=("sound",),
    widths=(8, 16),
    attention_heads=(2, 2),
    blocks=1,
    dtype=jnp.float32,
    remat=False,
)
optimizer = optax.adam(1e-2)

mesh = jax.make_mesh((jax.device_count(),), ("data",), (AxisType.Auto,))
replicated, by_example = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("data"))


def make_batch(
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "batch samples"], Int[np.ndarray, " batch"]]:
    """Triads of sinusoids with a little noise, and their classes."""
    roots = rng.choice(ROOTS, BATCH_PER_DEVICE * mesh.size)
    hertz = 440 * 2 ** ((roots[:, None] + [3, 7, 10]) / 12)
    sound = np.sin(2 * np.pi * hertz[..., None] * np.arange(SAMPLES) / RATE).mean(1)
    return (sound + rng.normal(0, 0.01, sound.shape)).astype(np.float32), roots


@functools.partial(jax.jit, out_shardings=replicated)
def init(key: Key[Array, ""]) -> State:
    variables = network.init(key, {"sound": jnp.zeros((1, SAMPLES))}, None)
    return variables["params"], variables["batch_stats"], optimizer.init(variables["params"])


@functools.partial(jax.jit, out_shardings=replicated, donate_argnums=0)
def step(
    state: State, sound: Float[Array, "batch samples"], chords: Int[Array, " batch"], number: int
) -> tuple[State, Float[Array, ""]]:
    """It is written for the whole batch. XLA splits the work, and sums the gradients over the devices."""
    params, stats, moments = state
    dropout_keys = jax.random.split(jax.random.fold_in(jax.random.key(1), number), len(sound))

    def loss_of(params: Any) -> tuple[Float[Array, ""], Any]:
        variables = {"params": params, "batch_stats": stats}
        logits, updated = network.apply(variables, {"sound": sound}, dropout_keys, mutable=["batch_stats"])
        entropy = optax.softmax_cross_entropy_with_integer_labels(logits["chord"].mean(1), chords)
        return entropy.mean(), updated["batch_stats"]

    (loss, new_stats), gradients = jax.value_and_grad(loss_of, has_aux=True)(params)
    updates, moments = optimizer.update(gradients, moments)
    return (optax.apply_updates(params, updates), new_stats, moments), loss


def main() -> None:
    rng = np.random.default_rng(0)
    state = init(jax.random.key(0))
    for number in range(STEPS):
        sound, chords = jax.device_put(make_batch(rng), by_example)
        state, loss = step(state, sound, chords, number)
        print(f"step {number + 1}: loss {loss:.4f}")


if __name__ == "__main__":
    main()
