"""Compiled programs, and the transfers to and from them. All of inference's work on a device passes through here."""

import collections
import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxslots.devices.platform import CPU_OPTIONS

# On a CPU these halve the time to compile, and a network whose time goes to matmuls runs no slower.
_QUICK_COMPILATION: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


@dataclasses.dataclass
class Meter:
    """What was done under `metered`.

    Attributes:
        host_seconds: The processor time outside compiled programs.
        program_seconds: The processor time inside them.
        to_device: Bytes.
        to_host: Bytes.
        calls: How often each program ran.
    """

    host_seconds: float = 0.0
    program_seconds: float = 0.0
    to_device: int = 0
    to_host: int = 0
    calls: collections.Counter["Executable"] = dataclasses.field(default_factory=collections.Counter)


_meters: list[Meter] = []


@contextlib.contextmanager
def metered() -> Iterator[Meter]:
    """Measures one thread's warm jobs. The host waits for each program, so that their times can be told apart."""
    _meters.append(meter := Meter())
    start = time.process_time()
    try:
        yield meter
    finally:
        meter.host_seconds = time.process_time() - start - meter.program_seconds
        _meters.pop()


def is_metered() -> bool:
    return bool(_meters)


def devices() -> list[jax.Device]:
    """This process's, unless `jax.default_device` has chosen a device or a platform."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def put(arrays: PyTree, device: jax.Device) -> PyTree[jax.Array]:
    """The arrays on that device. One that is on another device does not pass through the host."""
    leaves, structure = jax.tree.flatten(arrays)
    for meter in _meters:
        meter.to_device += sum(np.asarray(leaf).nbytes for leaf in leaves if not isinstance(leaf, jax.Array))
    # Most are there already, and `device_put` is slow to find that out.
    away = {
        n: its for n, its in enumerate(leaves) if not isinstance(its, jax.Array) or its.devices() != {device}
    }
    moved = jax.device_put(away, device)
    return jax.tree.unflatten(structure, [moved.get(n, its) for n, its in enumerate(leaves)])


def fetch(arrays: PyTree[jax.Array]) -> PyTree[np.ndarray]:
    """Results on the host, as read-only arrays. On a CPU they share the device's buffers."""
    for meter in _meters:
        meter.to_host += sum(leaf.nbytes for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array))
    return jax.device_get(arrays)


def signature(arrays: PyTree) -> Hashable:
    """What a program is compiled for: the structure of its arguments, and their shapes and types."""
    leaves, structure = jax.tree.flatten(arrays)
    # `jax.typeof` is slow for NumPy's arrays, of which weights are hundreds.
    kinds = ((its.shape, its.dtype) if isinstance(its, np.ndarray) else jax.typeof(its) for its in leaves)
    return structure, tuple(kinds)


class Executable:
    """A function that was traced for one signature. It is compiled for a device when that device is first needed."""

    def __init__(self, traced: jax.stages.Traced, quickly: bool) -> None:
        self.traced, self._quickly, self._lock = traced, quickly, threading.Lock()
        self._compiled: dict[jax.Device, jax.stages.Compiled] = {}

    def __call__(self, device: jax.Device, *arguments: PyTree[jax.Array]) -> PyTree[jax.Array]:
        with self._lock:
            if device not in self._compiled:
                self._compiled[device] = self._compile(device)
        start = time.process_time()
        results = self._compiled[device](*arguments)
        for meter in _meters:
            jax.block_until_ready(results)
            meter.program_seconds += time.process_time() - start
            meter.calls[self] += 1
        return results

    def _compile(self, device: jax.Device) -> jax.stages.Compiled:
        with jax.default_device(device):
            lowered = self.traced.lower()
        if self._quickly and device.platform == "cpu":
            # XLA does not promise that a setting stays.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(CPU_OPTIONS | _QUICK_COMPILATION)
        return lowered.compile(CPU_OPTIONS)


class Program:
    """A compiled function of arrays from the host or from any device. Its keyword arguments are static.

    A call returns at once, and leaves its results on the device: that of its first argument that is on one. With
    `compile_quickly`, XLA spends less time on optimising a CPU's loops.
    """

    def __init__(self, function: Callable[..., PyTree[jax.Array]], *, compile_quickly: bool = False) -> None:
        self._function, self._quickly, self._lock = function, compile_quickly, threading.Lock()
        self._executables: dict[Hashable, Executable] = {}

    def __call__(self, *arguments: PyTree, **static: Hashable) -> PyTree[jax.Array]:
        held = (leaf.devices() for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
        device, *_ = next(held, None) or devices()
        return self.trace(*arguments, **static)(device, *put(arguments, device))

    def trace(self, *arguments: PyTree, **static: Hashable) -> Executable:
        """Traces under the calling thread's settings of JAX, once for each signature and kind of device."""
        key = signature(arguments), tuple(static.items()), devices()[0].platform
        with self._lock:
            if key not in self._executables:
                shapes = jax.tree.map(_shape, arguments)
                traced = jax.jit(functools.partial(self._function, **static)).trace(*shapes)
                self._executables[key] = Executable(traced, self._quickly)
            return self._executables[key]


def _shape(array: np.ndarray | jax.Array | float) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
