"""Which kind of device a layer is being traced for.

`lax.platform_dependent` chooses within one operation. A layout that runs through several layers has to be chosen
while tracing. Every implementation gives the same result on every device, so a wrong guess costs only speed.
"""

import contextlib
from typing import Any

import jax

_forced = jax.make_user_context(default_value=None)  # Part of `jit`'s cache key.

# In JAX 0.11 a CPU's FFT waits for the pool of threads that it runs in, so as many FFTs as cores wait for ever.
CPU_OPTIONS: dict[str, Any] = (
    {"xla_cpu_multi_thread_eigen": False} if jax.__version_info__[:2] == (0, 11) else {}
)


def target() -> str:
    """ "cpu", "gpu" or "tpu": that of the mesh in use, or else of the default device."""
    if _forced.value:
        return _forced.value
    device = jax.sharding.get_abstract_mesh().abstract_device or jax.config.values["jax_default_device"]
    name = getattr(device, "platform", device) or jax.default_backend()
    return "gpu" if name in ("cuda", "rocm") else name


def override_target(platform: str) -> contextlib.AbstractContextManager[None]:
    """Makes `target` return `platform`, so that layers trace its implementations wherever they will run."""
    return _forced(platform)


def reference_implementations() -> contextlib.AbstractContextManager[None]:
    """Makes layers trace their textbook implementations, without the padding that suits an accelerator."""
    return _forced("plain")


def rows_per_device(rows: int) -> int:
    """How many rows of a batch a device holds."""
    mesh = jax.sharding.get_abstract_mesh()
    return rows if mesh.empty or mesh.manual_axes or rows % mesh.size else rows // mesh.size
