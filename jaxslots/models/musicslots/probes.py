"""The paper's linear probes: classifiers of pitch and instrument, fitted on frozen features.

Accuracies are percentages, as in the paper. A chord counts only if all of it is right.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Shaped
from ml_collections import ConfigDict

from jaxslots.training.task import Evaluator

Chords = Mapping[str, np.ndarray]
_Linear = tuple[Float[Array, "dim outputs"], Float[Array, " outputs"]]
_PITCHES = 128


def wanted(config: ConfigDict, run: Evaluator) -> bool:
    """Whether to fit a probe in this evaluation. It is too slow for those during training."""
    return config.probe.steps > 0 and not run.in_training


def slot_accuracy(train: Chords, test: Chords, config: ConfigDict) -> float:
    """Names each note from the slot that matches it best, so it never has to count notes."""

    def loss(logits: Float[Array, "batch notes classes"], chords: Mapping[str, Array]) -> Float[Array, ""]:
        entropy = optax.softmax_cross_entropy_with_integer_labels
        both = entropy(logits[..., :_PITCHES], chords["pitch"]) + entropy(
            logits[..., _PITCHES:], chords["instrument"]
        )
        return both.mean(where=chords["present"])

    weights, bias = _fit(train, _PITCHES + max(int(train["instrument"].max()) + 1, 1), loss, config)
    logits = test["features"].astype(np.float32) @ weights + bias
    right = (logits[..., :_PITCHES].argmax(-1) == test["pitch"]) & (
        logits[..., _PITCHES:].argmax(-1) == test["instrument"]
    )
    return chord_accuracy(right | ~test["present"])


def latent_accuracy(train: Chords, test: Chords, config: ConfigDict) -> float:
    """Finds all of a chord's notes from one vector, with a sigmoid for each pitch of each instrument."""

    def loss(logits: Float[Array, "batch classes"], chords: Mapping[str, Array]) -> Float[Array, ""]:
        return optax.sigmoid_binary_cross_entropy(logits, chords["notes"].astype(jnp.float32)).mean()

    weights, bias = _fit(train, train["notes"].shape[-1], loss, config)
    return chord_accuracy((test["features"].astype(np.float32) @ weights + bias > 0) == test["notes"])


def chord_accuracy(right: Bool[np.ndarray, "chords items"]) -> float:
    """The percentage of chords in which every item is right."""
    return 100 * float(right.all(1).mean())


def _fit(
    chords: Chords,
    outputs: int,
    loss: Callable[[Array, Mapping[str, Array]], Float[Array, ""]],
    config: ConfigDict,
) -> tuple[Float[np.ndarray, "dim outputs"], Float[np.ndarray, " outputs"]]:
    settings, features = config.probe, chords["features"]
    optimizer = optax.adam(optax.cosine_decay_schedule(settings.learning_rate, settings.steps))
    draws = np.random.default_rng(config.seed).integers(
        len(features), size=(settings.steps, settings.batch_size)
    )

    @jax.jit
    def run(chords: Mapping[str, Shaped[Array, "chords ..."]], draws: Array) -> _Linear:
        def step(
            carry: tuple[_Linear, optax.OptState], rows: Array
        ) -> tuple[tuple[_Linear, optax.OptState], None]:
            batch = {name: values[rows] for name, values in chords.items()}
            linear, state = carry
            gradient_of = jax.grad(lambda linear: loss(batch["features"] @ linear[0] + linear[1], batch))
            changes, state = optimizer.update(gradient_of(linear), state)
            return (optax.apply_updates(linear, changes), state), None

        linear = (jnp.zeros((features.shape[-1], outputs)), jnp.zeros(outputs))
        return jax.lax.scan(step, (linear, optimizer.init(linear)), draws)[0][0]

    return jax.device_get(run(dict(chords), draws))
