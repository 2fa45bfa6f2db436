"""Runs a network on chunks, in batches, on every local device. Threads that work on different files share batches."""

import collections
import dataclasses
import functools
import operator
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxslots.errors import JaxslotsError
from jaxslots.inference import programs
from jaxslots.inference.programs import Executable, Program, devices
from jaxslots.inference.weights import Weights

Item = TypeVar("Item")
Example = tuple[PyTree[np.ndarray | jax.Array], ...]  # A function's arguments, with no batch axis.

BATCH_SIZE_VARIABLE = "JAXSLOTS_BATCH_SIZE"

_ACCELERATOR_BATCH_SIZE = 8  # On a CPU it is 1, since padding a batch costs as much as filling it.
# One batch is copied while another runs. On a CPU, the operations of one chunk cannot keep two cores busy.
_BATCHES_PER_DEVICE = 2
_FILL_SECONDS = 0.005  # How long a batch that could run waits for more examples.


def batch_size() -> int:
    """The number of chunks that one device takes in one call."""
    if not (text := os.environ.get(BATCH_SIZE_VARIABLE)):
        return 1 if devices()[0].platform == "cpu" else _ACCELERATOR_BATCH_SIZE
    if not text.isdecimal() or not int(text):
        raise JaxslotsError(f"{BATCH_SIZE_VARIABLE} must be a whole number from 1 up, not {text!r}")
    return int(text)


def chunks_in_flight() -> int:
    """How many chunks keep the devices busy: a batch for each, and one that is being filled."""
    return (len(devices()) + 1) * batch_size()


def prefetch(items: Iterable[Item], count: int) -> Iterator[Item]:
    """Yields each item once the `count` after it have been made. For items whose making starts work elsewhere."""
    buffer: collections.deque[Item] = collections.deque()
    for item in items:
        buffer.append(item)
        if len(buffer) > count:
            yield buffer.popleft()
    while buffer:
        yield buffer.popleft()


class locked_property(functools.cached_property[Item]):
    """A cached property that is computed once, however many threads ask for it at the same time."""

    _lock = threading.RLock()

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        with self._lock:
            return super().__get__(instance, owner)


@dataclasses.dataclass
class _Batch:
    executable: Executable
    examples: list[Example] = dataclasses.field(default_factory=list)
    futures: list[Future] = dataclasses.field(default_factory=list)
    full: threading.Event = dataclasses.field(default_factory=threading.Event)


class Batcher:
    """Applies `function(weights, *batch)` to single examples, which any thread may submit.

    The function must treat its rows independently, and every array that it returns must have the batch axis first.
    Examples of the same shapes are stacked, and each batch goes to an idle device. Batches are padded to one size, so
    every device runs the same program, and a result does not depend on the number of devices.

    An example's arrays may be on the host or on any device. Results come to the host, or with `on_device` stay where
    they were computed. `compile_quickly` is as for `Program`.
    """

    def __init__(
        self, function: Callable, weights: Weights, *, on_device: bool = False, compile_quickly: bool = False
    ) -> None:
        self.in_flight, self._weights, self._on_device = chunks_in_flight(), weights, on_device
        self._program = Program(_on_rows(function), compile_quickly=compile_quickly)
        self._devices, self._size = devices(), batch_size()
        self._lock = threading.Lock()
        self._filling: dict[Executable, _Batch] = {}
        # Slot i belongs to device i modulo their number. The lowest is taken, so light work stays on one device.
        self._idle_slots: queue.PriorityQueue[int] = queue.PriorityQueue()
        for slot in range(_BATCHES_PER_DEVICE * len(self._devices)):
            self._idle_slots.put(slot)
        self._threads = ThreadPoolExecutor(self._idle_slots.qsize(), "batcher")

    def submit(self, *example: PyTree[np.ndarray | jax.Array]) -> Future:
        """The future gives the example's row of each of the function's results."""
        key = self._program.trace(self._weights.read(), [example] * self._size)
        future: Future = Future()
        with self._lock:
            if key not in self._filling:
                self._filling[key] = _Batch(key)
                self._threads.submit(self._run, self._filling[key])
            batch = self._filling[key]
            batch.examples.append(example)
            batch.futures.append(future)
            if len(batch.examples) == self._size:
                self._filling.pop(key).full.set()
        if programs.is_metered():
            wait([future])
        return future

    def map(self, examples: Iterable[Example | None]) -> Iterator[Any]:
        """The results in order, with enough examples submitted ahead to keep the devices busy. None gives None."""
        futures = (None if example is None else self.submit(*example) for example in examples)
        return (None if future is None else future.result() for future in prefetch(futures, self.in_flight))

    def _run(self, batch: _Batch) -> None:
        batch.full.wait(_FILL_SECONDS)
        with self._lock:
            if not batch.full.is_set():
                del self._filling[batch.executable]
        slot = self._idle_slots.get()
        try:
            try:
                rows = self._compute(batch, self._devices[slot % len(self._devices)])
            finally:
                self._idle_slots.put(slot)
        except Exception as error:
            for future in batch.futures:
                future.set_exception(error)
        else:
            for future, row in zip(batch.futures, rows, strict=True):
                future.set_result(row)

    def _compute(self, batch: _Batch, device: jax.Device) -> list[PyTree]:
        examples = programs.put(batch.examples, device)
        padded = examples + examples[:1] * (self._size - len(examples))
        rows = batch.executable(device, self._weights.on_device(device), padded)[: len(examples)]
        return jax.block_until_ready(rows) if self._on_device else programs.fetch(rows)


def _on_rows(function: Callable[..., PyTree[jax.Array]]) -> Callable[..., list[PyTree[jax.Array]]]:
    """The program itself stacks its examples and splits its results, so that each row is an array of its own."""

    @functools.wraps(function, assigned=["__name__"], updated=[])
    def on_rows(weights: PyTree, examples: list[Example]) -> list[PyTree[jax.Array]]:
        results = function(weights, *jax.tree.map(lambda *rows: jnp.stack(rows), *examples))
        return [jax.tree.map(operator.itemgetter(row), results) for row in range(len(examples))]

    return on_rows
