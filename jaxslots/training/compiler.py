"""What the training step is compiled with, by platform."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxslots.devices.platform import CPU_OPTIONS
from jaxslots.errors import warn_once
from jaxslots.training import mesh as meshes
from jaxslots.training.config import override
from jaxslots.training.precision import suited_dtype
from jaxslots.training.task import Task

_OPTIONS = {
    # Under eight examples a chip, this pass cuts images into the batch. By the compiler's own estimate, its copies
    # then cost three times the convolutions.
    "tpu": {"xla_tpu_run_space_to_batch": False, "xla_tpu_run_space_to_batch_on_new_platforms": False},
}
_DETERMINISTIC = {
    "xla_gpu_deterministic_ops": True,  # Scatters add in a fixed order.
    "xla_gpu_autotune_level": 0,  # It chooses kernels by timings, which vary.
    "xla_gpu_enable_triton_gemm": False,  # Untuned, Triton has one tiling for all shapes. cuBLAS chooses by rule.
}


def compiler_options(mesh: Mesh, deterministic: bool) -> dict[str, Any] | None:
    """The XLA options for a step on this mesh, or None for XLA's defaults."""
    platform = mesh.devices.flat[0].platform
    if platform == "gpu":
        return _DETERMINISTIC if deterministic else None
    if platform in _OPTIONS:
        return {name: value for name, value in _OPTIONS[platform].items() if _accepts(mesh, {name: value})}
    # Several CPU devices already keep the cores busy, and splitting their operations only adds waiting.
    if platform == "cpu" and mesh.size > 1:
        return CPU_OPTIONS | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return CPU_OPTIONS or None


def _accepts(mesh: Mesh, options: dict[str, Any]) -> bool:
    """XLA does not promise that a setting stays."""
    scalar = jax.ShapeDtypeStruct((), jnp.float32, sharding=meshes.replicated(mesh))
    try:
        jax.jit(jnp.negative).lower(scalar).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def in_native_dtype(task: Task, mesh: Mesh) -> Task:
    """GPUs before Ampere have no bfloat16 arithmetic: XLA would compute in float32, and convert around each layer."""
    device = mesh.devices.flat[0]
    if device.platform != "gpu" or task.config.dtype in ("float32", suited_dtype(device)):
        return task
    warn_once(f"{device.device_kind} has no bfloat16 arithmetic, so the step computes in float32")
    return type(task)(override(task.config, {"dtype": "float32"}))
