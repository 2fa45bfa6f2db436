"""The paper's linear probes: classifiers of pitch and instrument, fitted on frozen features.

Accuracies are percentages, as in the paper. A chord counts only if all of it is right.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from jaxslots.music.bank import UNNAMED
from jaxslots.training.task import Evaluator

Chords = Mapping[str, np.ndarray]
_PITCHES = 128


def wanted(config: ConfigDict, run: Evaluator) -> bool:
    """Whether to fit a probe in this evaluation. It is too slow for those during training."""
    return config.probe.steps > 0 and not run.in_training


def slot_accuracy(train: Chords, test: Chords, config: ConfigDict) -> float:
    """Names each note from the slot that matches it best, so it never has to count notes.

    A note of an unnamed instrument needs only its pitch.
    """

    def loss(logits: Float[Array, "batch notes classes"], chords: Chords) -> Float[Array, ""]:
        entropy = optax.softmax_cross_entropy_with_integer_labels
        pitch, instrument = jnp.split(logits, [_PITCHES], -1)
        is_named = chords["instrument"] != UNNAMED
        both = entropy(pitch, chords["pitch"]) + is_named * entropy(instrument, chords["instrument"])
        return both.mean(where=chords["present"])

    logits = _probe(train, test, _PITCHES + max(int(train["instrument"].max()) + 1, 1), loss, config)
    pitch, instrument = (part.argmax(-1) for part in np.split(logits, [_PITCHES], -1))
    right = (pitch == test["pitch"]) & ((instrument == test["instrument"]) | (test["instrument"] == UNNAMED))
    return 100 * float(right.all(1, where=test["present"]).mean())


def latent_accuracy(train: Chords, test: Chords, config: ConfigDict) -> float:
    """Finds all of a chord's notes from one vector, with a sigmoid for each pitch of each instrument."""

    def loss(logits: Float[Array, "batch classes"], chords: Chords) -> Float[Array, ""]:
        return optax.sigmoid_binary_cross_entropy(logits, chords["notes"].astype(jnp.float32)).mean()

    found = _probe(train, test, train["notes"].shape[-1], loss, config) > 0
    return 100 * float((found == test["notes"]).all(1).mean())


def _probe(
    train: Chords, test: Chords, outputs: int, loss: Callable[[Array, Chords], Array], config: ConfigDict
) -> Float[np.ndarray, "chords ... outputs"]:
    """The logits for `test` of a linear layer that was fitted on `train`."""
    settings, features = config.probe, train["features"]
    optimizer = optax.adam(optax.cosine_decay_schedule(settings.learning_rate, settings.steps))
    rng = np.random.default_rng(config.seed)
    draws = rng.integers(len(features), size=(settings.steps, settings.batch_size))

    @jax.jit
    def fit(chords: Chords, draws: Array) -> tuple[Array, Array]:
        def step(carry: tuple, rows: Array) -> tuple[tuple, None]:
            batch = {name: values[rows] for name, values in chords.items()}
            linear, state = carry
            gradient_of = jax.grad(lambda linear: loss(batch["features"] @ linear[0] + linear[1], batch))
            changes, state = optimizer.update(gradient_of(linear), state)
            return (optax.apply_updates(linear, changes), state), None

        linear = (jnp.zeros((features.shape[-1], outputs)), jnp.zeros(outputs))
        return jax.lax.scan(step, (linear, optimizer.init(linear)), draws)[0][0]

    weights, bias = jax.device_get(fit(dict(train), draws))
    return test["features"].astype(np.float32) @ weights + bias
