"""Copies of a model's weights on the devices that use them."""

import operator
import threading
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from jaxslots.inference import programs


class Weights:
    """Follows what `read` returns, so that new weights take effect, even if only one array was replaced."""

    def __init__(self, read: Callable[[], PyTree]) -> None:
        self.read, self._lock = read, threading.Lock()
        self._copied: tuple[list, Any] = jax.tree.flatten(None)  # What the copies are of.
        self._copies: dict[jax.Device, PyTree[jax.Array]] = {}

    def on_device(self, device: jax.Device | None = None) -> PyTree[jax.Array]:
        """By default on the first. A device gets its copy when it first asks."""
        device = device or programs.devices()[0]
        with self._lock:
            leaves, structure = jax.tree.flatten(arrays := self.read())
            if self._copied[1] != structure or not all(map(operator.is_, leaves, self._copied[0])):
                self._copied, self._copies = (leaves, structure), {}
            if device not in self._copies:
                self._copies[device] = programs.put(arrays, device)
            return self._copies[device]
