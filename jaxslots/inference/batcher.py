"""Runs a network on chunks, in batches, on every local device. Threads that work on different files share batches."""

import collections
import contextlib
import dataclasses
import functools
import os
import queue
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxslots.errors import JaxslotsError

Item = TypeVar("Item")
Example = tuple[PyTree[np.ndarray], ...]  # A function's arguments, with no batch axis.

BATCH_SIZE_VARIABLE = "JAXSLOTS_BATCH_SIZE"

_ACCELERATOR_BATCH_SIZE = 8  # On a CPU it is 1, since padding a batch costs as much as filling it.
# One batch is copied while another runs. On a CPU, the operations of one chunk cannot keep two cores busy.
_BATCHES_PER_DEVICE = 2
_FILL_SECONDS = 0.005  # How long a batch that could run waits for more examples.
# On a CPU these halve the time to compile, and a network whose time goes to matmuls runs no slower.
_QUICK_COMPILATION: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def devices() -> list[jax.Device]:
    """This process's, unless `jax.default_device` has chosen a device or a platform."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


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


class _Program:
    """The function for one device and one shape. It is compiled when that device is first needed."""

    def __init__(self, lowered: jax.stages.Lowered, quickly: bool) -> None:
        self._lowered, self._quickly, self._lock = lowered, quickly, threading.Lock()
        self._compiled: jax.stages.Compiled | None = None

    def __call__(self, *arguments: PyTree) -> PyTree[jax.Array]:
        with self._lock:
            self._compiled = self._compiled or self._compile()
        return self._compiled(*arguments)

    def _compile(self) -> jax.stages.Compiled:
        if self._quickly:
            # XLA does not promise that a setting stays.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return self._lowered.compile(_QUICK_COMPILATION)
        return self._lowered.compile()


@dataclasses.dataclass
class _Batch:
    shapes: Hashable
    examples: list[Example] = dataclasses.field(default_factory=list)
    futures: list[Future] = dataclasses.field(default_factory=list)
    full: threading.Event = dataclasses.field(default_factory=threading.Event)


class Batcher:
    """Applies `function(*constants, *batch)` to single examples, which any thread may submit.

    The function must treat its rows independently, and every array that it returns must have the batch axis first.
    Examples of the same shapes are stacked, and each batch goes to an idle device. Batches are padded to one size, so
    every device runs the same program, and a result does not depend on the number of devices.

    With `compile_quickly`, XLA spends less time on optimising a CPU's loops.
    """

    def __init__(
        self, function: Callable[..., PyTree[jax.Array]], *constants: PyTree, compile_quickly: bool = False
    ) -> None:
        self.in_flight, self._compile_quickly = chunks_in_flight(), compile_quickly
        self._function, self._constants = jax.jit(function), constants
        self._devices, self._size = devices(), batch_size()
        self._lock = threading.Lock()
        self._programs: dict[Hashable, dict[jax.Device, _Program]] = {}
        self._filling: dict[Hashable, _Batch] = {}
        self._constants_on = functools.cache(functools.partial(jax.device_put, constants))
        # Slot i belongs to device i modulo their number. The lowest is taken, so light work stays on one device.
        self._idle_slots: queue.PriorityQueue[int] = queue.PriorityQueue()
        for slot in range(_BATCHES_PER_DEVICE * len(self._devices)):
            self._idle_slots.put(slot)
        self._threads = ThreadPoolExecutor(self._idle_slots.qsize(), "batcher")

    def submit(self, *example: PyTree[np.ndarray]) -> Future:
        """The future gives the example's row of each of the function's results, in NumPy arrays."""
        arrays, structure = jax.tree.flatten(example)
        shapes = structure, tuple((array.shape, array.dtype) for array in arrays)
        future: Future = Future()
        with self._lock:
            if shapes not in self._programs:  # Traced by the caller, under its settings of JAX.
                self._programs[shapes] = {device: self._lower(example, device) for device in self._devices}
            if shapes not in self._filling:
                self._filling[shapes] = _Batch(shapes)
                self._threads.submit(self._run, self._filling[shapes])
            batch = self._filling[shapes]
            batch.examples.append(example)
            batch.futures.append(future)
            if len(batch.examples) == self._size:
                self._filling.pop(shapes).full.set()
        return future

    def map(self, examples: Iterable[Example | None]) -> Iterator[Any]:
        """The results in order, with enough examples submitted ahead to keep the devices busy. None gives None."""
        futures = (None if example is None else self.submit(*example) for example in examples)
        return (None if future is None else future.result() for future in prefetch(futures, self.in_flight))

    def _lower(self, example: Example, device: jax.Device) -> _Program:
        sharding = jax.device_put(0, device).sharding  # Releases of JAX differ in how to construct it.

        def placed(array: np.ndarray, *batch: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*batch, *array.shape), jax.typeof(array).dtype, sharding=sharding)

        inputs = jax.tree.map(lambda array: placed(array, self._size), example)
        lowered = self._function.lower(*jax.tree.map(placed, self._constants), *inputs)
        return _Program(lowered, self._compile_quickly and device.platform == "cpu")

    def _run(self, batch: _Batch) -> None:
        batch.full.wait(_FILL_SECONDS)
        with self._lock:
            if not batch.full.is_set():
                del self._filling[batch.shapes]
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

    def _compute(self, batch: _Batch, device: jax.Device) -> list[PyTree[np.ndarray]]:
        padding = batch.examples[:1] * (self._size - len(batch.examples))
        inputs = jax.tree.map(_stack, *batch.examples, *padding)
        program = self._programs[batch.shapes][device]
        outputs = jax.device_get(program(*self._constants_on(device), *inputs))
        return [
            jax.tree.map(functools.partial(_row, number), outputs) for number in range(len(batch.examples))
        ]


def _stack(*rows: np.ndarray) -> np.ndarray:
    return rows[0][None] if len(rows) == 1 else np.stack(rows)


def _row(number: int, array: np.ndarray) -> np.ndarray:
    """Of a larger batch it is a copy, since a view would keep the other rows in memory."""
    return array[number, ...] if len(array) == 1 else array[number, ...].copy()
