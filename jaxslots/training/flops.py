"""Counts the arithmetic that a step stands for, so that speeds compare across platforms.

XLA's own count takes a loop's body once however often it runs, and on a CPU it sees convolutions only
after they have been rewritten to need fewer multiplications.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import partial_eval

from jaxslots.devices import platform
from jaxslots.training.step import Trainer
from jaxslots.training.task import Task


def step_flops(task: Task, devices: Sequence[jax.Device] | None = None) -> float:
    """The useful arithmetic of a training step, over the whole batch: no padding and no recomputation."""
    trainer = Trainer(task, devices)
    with platform.reference_implementations():
        return matmul_flops(trainer.step.trace(*trainer.input_shapes()).jaxpr)


def matmul_flops(program: core.ClosedJaxpr) -> float:
    """Twice the multiply-adds of the matmuls and convolutions, in the form that accelerators run.

    What `remat` computes a second time is left out.
    """
    live, _ = partial_eval.dce_jaxpr(program.jaxpr, [True] * len(program.jaxpr.outvars))
    return _total(live)


def _total(jaxpr: core.Jaxpr) -> float:
    return float(sum(map(_flops, jaxpr.eqns)))


def _flops(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    if "rematted_computation" in str(equation.source_info.name_stack):
        return 0
    if name == "dot_general":
        left, contracted = equation.invars[0].aval.shape, params["dimension_numbers"][0][0]
        return 2 * equation.outvars[0].aval.size * math.prod(left[axis] for axis in contracted)
    if name == "conv_general_dilated":
        kernel = equation.invars[1].aval
        taps = kernel.size / kernel.shape[params["dimension_numbers"].rhs_spec[0]]
        zeros = math.prod(params["lhs_dilation"])  # Multiplying the zeros of a dilated input is no work.
        return 2 * equation.outvars[0].aval.size * taps / zeros
    if name == "cond":  # A choice by platform has its default branch last.
        return _total(params["branches"][-1].jaxpr)
    if name == "shard_map":  # Its body has one device's shapes.
        return params["mesh"].size * sum(map(_total, core.jaxprs_in_params(params)))
    return params.get("length", 1) * sum(map(_total, core.jaxprs_in_params(params)))
