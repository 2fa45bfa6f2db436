"""Copies of a model's weights on the devices that use them."""

import operator
import threading
from collections.abc import Callable

import jax
from jaxtyping import PyTree

from jaxslots.inference import programs


class Snapshot:
    """Arrays as they were at one moment. A device gets its copy when it first asks."""

    def __init__(self, arrays: PyTree) -> None:
        self._leaves, self._structure = jax.tree.flatten(arrays)
        self.arrays, self._lock = jax.tree.unflatten(self._structure, self._leaves), threading.Lock()
        self._copies: dict[jax.Device, PyTree[jax.Array]] = {}

    def is_of(self, arrays: PyTree) -> bool:
        leaves, structure = jax.tree.flatten(arrays)
        return operator.eq(structure, self._structure) and all(map(operator.is_, leaves, self._leaves))

    def on(self, device: jax.Device) -> PyTree[jax.Array]:
        with self._lock:
            if device not in self._copies:
                self._copies[device] = programs.put(self.arrays, device)
            return self._copies[device]


class Weights:
    """Follows what `read` returns, so that new weights take effect, even if only one array was replaced."""

    def __init__(self, read: Callable[[], PyTree]) -> None:
        self._read, self._last, self._lock = read, Snapshot(None), threading.Lock()

    def snapshot(self) -> Snapshot:
        with self._lock:
            if not self._last.is_of(arrays := self._read()):
                self._last = Snapshot(arrays)
            return self._last

    def on_device(self) -> PyTree[jax.Array]:
        """On the first device, as an argument for a `Program`."""
        return self.snapshot().on(programs.devices()[0])
