"""The optimiser and its schedule, from a config."""

import fnmatch
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PyTree
from ml_collections import ConfigDict

from jaxslots.devices import platform
from jaxslots.errors import JaxslotsError, unknown

_BETA1 = 0.9
_SMALLEST_MUON_SIDE = 16
_ADAM_STEP_SIZE = (
    0.2  # The usual root mean square of Adam's steps. Muon's get it too, so both share one rate.
)


def make_schedule(config: ConfigDict) -> optax.Schedule:
    """A decay, multiplied by a linear warm-up. docs/reference/settings.md describes the three."""
    settings = config.optimizer
    peak, fraction = settings.learning_rate, settings.final_fraction
    span = settings.decay_steps or config.steps
    if settings.schedule == "cosine":
        decay = optax.cosine_decay_schedule(peak, span, fraction)
    elif settings.schedule == "stairs":
        decay = optax.exponential_decay(peak, span, fraction, staircase=True)
    else:
        span = min(span, config.steps)
        decay = optax.linear_schedule(peak, peak * fraction, span, config.steps - span)
    return lambda step: decay(step) * jnp.minimum(1.0, (step + 1) / max(settings.warmup_steps, 1))


class _Averaged(NamedTuple):
    inner: optax.OptState
    steps: Int[Array, ""]
    average: PyTree


def make_optimizer(config: ConfigDict) -> optax.GradientTransformation:
    """The optimiser that `config.optimizer` describes."""
    settings = config.optimizer
    scale = _scale_by_torch_amsgrad if settings.name == "amsgrad_torch" else optax.scale_by_adam
    direction = scale(b2=settings.beta2, eps=settings.epsilon)
    if settings.name == "muon":
        muon = optax.chain(_scale_by_muon(), optax.stateless_with_tree_map(_as_large_as_adam))
        direction = optax.partition({True: muon, False: direction}, _dense_kernels)
        if settings.convolutions:
            direction = _on_matrices(direction)
    decay = optax.add_decayed_weights(
        settings.weight_decay, lambda params: jax.tree.map(lambda array: array.ndim > 1, params)
    )
    optimizer = optax.chain(
        optax.clip_by_global_norm(settings.clip_norm) if settings.clip_norm else optax.identity(),
        optax.chain(direction, decay, optax.scale_by_learning_rate(make_schedule(config))),
    )
    if settings.weight_decay:
        optimizer = _decaying_only_what_learns(optimizer)
    if settings.freeze:
        labels = functools.partial(frozen, settings.freeze)
        optimizer = optax.partition({True: optax.set_to_zero(), False: optimizer}, labels)
    return _averaging(optimizer, settings.ema_decay) if settings.ema_decay else optimizer


def frozen(patterns: Sequence[str], tree: PyTree) -> PyTree[bool]:
    """Whether a pattern matches each array's path, such as "trunk/dense/kernel", or that of a module above it."""
    return jax.tree.map_with_path(
        lambda path, _: any(fnmatch.filter(_names(path), pattern) for pattern in patterns), tree
    )


def check_frozen(patterns: Sequence[str], params: PyTree) -> None:
    """Raises unless each pattern freezes something, and something is left to train."""
    names = {name for path, _ in jax.tree.leaves_with_path(params) for name in _names(path)}
    for pattern in patterns:
        if not fnmatch.filter(names, pattern):
            raise unknown("parameter in optimizer.freeze", pattern, names)
    if patterns and jax.tree.all(frozen(patterns, params)):
        raise JaxslotsError("optimizer.freeze leaves nothing to train")


def _names(path: tuple) -> list[str]:
    return [jax.tree_util.keystr(path[: n + 1], simple=True, separator="/") for n in range(len(path))]


def moving_average(state: optax.OptState) -> PyTree | None:
    """The averaged parameters in an optimiser's state, if it keeps them."""
    return state.average if isinstance(state, _Averaged) else None


def _averaging(optimizer: optax.GradientTransformation, decay: float) -> optax.GradientTransformation:
    """Keeps a mean of the parameters after each step, in which those of n steps ago weigh `decay` ** n."""

    def init(params: PyTree) -> _Averaged:
        return _Averaged(optimizer.init(params), jnp.zeros((), jnp.int32), optax.tree.zeros_like(params))

    def update(gradients: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        steps, inner = optimizer.update(gradients, state.inner, params)
        count = state.steps + 1
        share = jnp.where(count == 1, 1, (decay - 1) / jnp.expm1(count * math.log(decay)))
        # Written so that the average of a parameter that never moves is that parameter, to the bit.
        average = jax.tree.map(
            lambda mean, new: (mean + share * (new - mean)).astype(mean.dtype),
            state.average,
            optax.apply_updates(params, steps),
        )
        return steps, _Averaged(inner, count, average)

    return optax.GradientTransformation(init, update)


def _decaying_only_what_learns(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Weight decay is shown zeros for an array with no gradient, or it would erase what the data has no labels for."""

    def update(gradients: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        # The step computes these sums anyway, for the gradient's norm.
        shown = jax.tree.map(lambda array, slope: array * ((slope * slope).sum() > 0), params, gradients)
        return optimizer.update(gradients, state, shown)

    return optax.GradientTransformation(optimizer.init, update)


def _scale_by_torch_amsgrad(b2: float, eps: float) -> optax.GradientTransformation:
    """PyTorch's AMSGrad, which takes the maximum of the second moment and then corrects its bias. optax's
    corrects first, so that a large early gradient makes all later steps small."""

    def update(gradients: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        count = optax.safe_increment(state.count)
        mu = optax.tree.update_moment(gradients, state.mu, _BETA1, 1)
        nu = optax.tree.update_moment_per_elem_norm(gradients, state.nu, b2, 2)
        nu_max = jax.tree.map(jnp.maximum, state.nu_max, nu)
        steps = jax.tree.map(
            lambda mean, square: mean / (jnp.sqrt(square) + eps),
            optax.tree.bias_correction(mu, _BETA1, count),
            optax.tree.bias_correction(nu_max, b2, count),
        )
        return steps, optax.ScaleByAmsgradState(count, mu, nu, nu_max)

    return optax.GradientTransformation(optax.scale_by_amsgrad().init, update)


def _scale_by_muon() -> optax.GradientTransformation:
    """optax's Muon. On a GPU, matrices of one shape are stacked, since each alone costs 35 kernel launches."""

    def along(rows: int, columns: int) -> optax.GradientTransformation:
        axes = functools.partial(jax.tree.map, lambda _: optax.contrib.MuonDimensionNumbers(rows, columns))
        return optax.contrib.scale_by_muon(beta=0.9, weight_dimension_numbers=axes)

    def update(gradients: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        if platform.target() != "gpu":
            return along(0, 1).update(gradients, state, params)
        stacked_state = state._replace(mu=_stack_by_shape(state.mu))
        steps, state = along(1, 2).update(_stack_by_shape(gradients), stacked_state)
        return _unstack(steps, gradients), state._replace(mu=_unstack(state.mu, gradients))

    return optax.GradientTransformation(along(0, 1).init, update)


def _on_matrices(direction: optax.GradientTransformation) -> optax.GradientTransformation:
    """Shows `direction` each convolution's kernel as a matrix, with a row for each tap of each input channel."""

    def flatten(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: a.reshape(-1, a.shape[-1]) if a.ndim == 4 else a, tree)

    def update(gradients: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        steps, state = direction.update(flatten(gradients), state, flatten(params))
        return jax.tree.map(lambda step, like: step.reshape(like.shape), steps, gradients), state

    return optax.GradientTransformation(lambda params: direction.init(flatten(params)), update)


def _stack_by_shape(tree: PyTree) -> dict[tuple[int, ...], Float[Array, "matrices rows columns"]]:
    leaves = jax.tree.leaves(tree)
    shapes = {leaf.shape for leaf in leaves}
    return {shape: jnp.stack([leaf for leaf in leaves if leaf.shape == shape]) for shape in sorted(shapes)}


def _unstack(stacks: Any, like: PyTree) -> PyTree:
    """The inverse of `_stack_by_shape`."""
    remaining = {shape: iter(stack) for shape, stack in stacks.items()}
    return jax.tree.map(lambda leaf: next(remaining[leaf.shape]), like)


def _as_large_as_adam(step: Float[Array, "rows columns"], params: object) -> Float[Array, "rows columns"]:
    return step * (_ADAM_STEP_SIZE * max(step.shape) ** 0.5)


def _dense_kernels(params: PyTree) -> PyTree[bool]:
    def is_dense(path: tuple, array: Array) -> bool:
        named = jax.tree_util.keystr(path[-1:], simple=True) == "kernel"
        return named and array.ndim == 2 and min(array.shape) >= _SMALLEST_MUON_SIDE

    return jax.tree.map_with_path(is_dense, params)
