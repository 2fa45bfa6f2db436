"""The optimiser and its schedule, from a config."""

import functools

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree
from ml_collections import ConfigDict

_SMALLEST_MUON_SIDE = 16
_ADAM_STEP_SIZE = (
    0.2  # The usual root mean square of Adam's steps. Muon's get it too, so both share one rate.
)


def make_schedule(config: ConfigDict) -> optax.Schedule:
    """A decay, multiplied by a linear warm-up. docs/configs.md describes the three."""
    settings = config.optimizer
    peak, span, fraction = (
        settings.learning_rate,
        settings.decay_steps or config.steps,
        settings.final_fraction,
    )
    if settings.schedule == "cosine":
        decay = optax.cosine_decay_schedule(peak, span, fraction)
    elif settings.schedule == "stairs":
        decay = optax.exponential_decay(peak, span, fraction, staircase=True)
    else:
        span = min(span, config.steps)
        decay = optax.linear_schedule(peak, peak * fraction, span, config.steps - span)
    return lambda step: decay(step) * jnp.minimum(1.0, (step + 1) / max(settings.warmup_steps, 1))


def make_optimizer(config: ConfigDict) -> optax.GradientTransformation:
    settings, moments = config.optimizer, {"b2": config.optimizer.beta2, "eps": config.optimizer.epsilon}
    direction = (optax.scale_by_amsgrad if settings.name == "amsgrad" else optax.scale_by_adam)(**moments)
    if settings.name == "muon":
        axes = functools.partial(jax.tree.map, lambda _: optax.contrib.MuonDimensionNumbers())
        orthogonal = optax.contrib.scale_by_muon(beta=0.9, weight_dimension_numbers=axes)
        muon = optax.chain(orthogonal, optax.stateless_with_tree_map(_as_large_as_adam))
        direction = optax.partition({True: muon, False: direction}, _dense_kernels)
    return optax.chain(
        optax.clip_by_global_norm(settings.clip_norm) if settings.clip_norm else optax.identity(),
        optax.chain(
            direction,
            optax.add_decayed_weights(
                settings.weight_decay, lambda params: jax.tree.map(lambda array: array.ndim > 1, params)
            ),
            optax.scale_by_learning_rate(make_schedule(config)),
        ),
    )


def _as_large_as_adam(step: Float[Array, "rows columns"], params: object) -> Float[Array, "rows columns"]:
    return step * (_ADAM_STEP_SIZE * max(step.shape) ** 0.5)


def _dense_kernels(params: PyTree) -> PyTree[bool]:
    def is_dense(path: tuple, array: Array) -> bool:
        named = jax.tree_util.keystr(path[-1:], simple=True) == "kernel"
        return named and array.ndim == 2 and min(array.shape) >= _SMALLEST_MUON_SIDE

    return jax.tree.map_with_path(is_dense, params)
