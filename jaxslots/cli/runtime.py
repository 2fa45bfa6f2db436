"""Process-wide settings, which are the command line's to make and never `import jaxslots`'s."""

import argparse
import atexit
import contextlib
import ctypes
import functools
import gc
import importlib.util
import logging
import os
import sys
import threading
import time
from pathlib import Path
from typing import Any

from jaxslots.devices import memory, slurm
from jaxslots.errors import JaxslotsError, raised_in

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_WATCH_SECONDS, _HEAP_STEP_BYTES = 0.1, 256 << 20
_DEVICES = Path("/dev")
# The package that lets JAX use an accelerator, and the accelerator's device files.
_ACCELERATORS = {"libtpu": ("accel[0-9]*", "vfio/[0-9]*"), "jax_plugins": ("nvidia[0-9]*", "kfd", "dxg")}


def _has_accelerator() -> bool:
    """Asking JAX would start its threads, and has to wait until the hosts are connected."""
    if platforms := os.environ.get("JAX_PLATFORMS"):
        return not platforms.startswith("cpu")
    return any(
        importlib.util.find_spec(package) and any(any(_DEVICES.glob(name)) for name in names)
        for package, names in _ACCELERATORS.items()
    )


def keep_freed_memory() -> None:
    """XLA's large temporaries would otherwise be mapped and unmapped at each step, at about 30% of CPU time.

    With an accelerator they are not on the host, whose many input threads would queue for the one arena.
    """
    tuned = any(name.startswith("MALLOC_") for name in os.environ)
    if sys.platform == "linux" and not tuned and not _has_accelerator():
        with contextlib.suppress(AttributeError):  # Not glibc.
            for option, value in ((_M_TRIM_THRESHOLD, -1), (_M_MMAP_MAX, 0), (_M_ARENA_MAX, 1)):
                ctypes.CDLL(None).mallopt(option, value)
            _trim_a_growing_heap()


@functools.cache
def _trim_a_growing_heap() -> None:
    """glibc often cannot reuse an aligned buffer's place for the next of its size, and then grows the heap for each.

    So the free pages go back to the system whenever the heap has grown. A heap that has settled keeps them.
    """
    libc = ctypes.CDLL(None)
    libc.sbrk.argtypes, libc.sbrk.restype, trim = [ctypes.c_ssize_t], ctypes.c_size_t, libc.malloc_trim

    def watch(end: int) -> None:
        while True:
            time.sleep(_WATCH_SECONDS)
            if libc.sbrk(0) - end > _HEAP_STEP_BYTES:
                end = libc.sbrk(0)
                trim(0)

    threading.Thread(target=watch, args=(libc.sbrk(0),), name="trim", daemon=True).start()


@functools.cache
def _collect_seldom() -> None:
    """Importing and tracing make many objects and little garbage. Searching them costs a second, and again at exit."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)


def start(args: argparse.Namespace, *, compilation_cache: bool = True) -> None:
    """Sets up the allocator, logging and the compilation cache, connects the hosts, and runs `--code`.

    Call before using JAX.
    """
    keep_freed_memory()
    if "audio" in args:
        _collect_seldom()
        memory.allocate_on_demand()
    logging.getLogger("asyncio").addFilter(_is_not_from_orbax)
    logging.getLogger("absl").addFilter(_is_not_from_orbax)
    logging.getLogger("absl").addFilter(_is_an_error)
    sys.unraisablehook = _ignore_closed_loops
    import jax

    from jaxslots.cli import compilation_cache as cache
    from jaxslots.training import config_files

    connected = "distributed" in args and _connect(args)
    if compilation_cache:
        cache.set_up(connected)
    else:
        jax.config.update("jax_enable_compilation_cache", False)
    for file in getattr(args, "code", ()):
        config_files.run(file)


def _is_not_from_orbax(record: logging.LogRecord) -> bool:
    """Each of its threads and tasks logs the traceback of a failure that it then raises, and we report in one line."""
    return not (record.exc_info and raised_in(record.exc_info[1], "orbax"))


def _is_an_error(record: logging.LogRecord) -> bool:
    """The warnings of Orbax and TFDS are about how we call them."""
    return record.levelno >= logging.ERROR


def _ignore_closed_loops(unraisable: Any) -> None:
    """After a failed save, each of TensorStore's pending writes would print a traceback."""
    if str(unraisable.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(unraisable)


def _connect(args: argparse.Namespace) -> bool:
    """Joins the other processes, and returns whether there are any."""
    given = [value is not None for value in (args.coordinator, args.processes, args.process_id)]
    if any(given) and not (all(given) and 0 <= args.process_id < args.processes):
        raise JaxslotsError(
            "give all of --coordinator HOST:PORT, --processes N and --process-id from 0 to N - 1"
        )
    # An element of a Slurm array that has no `srun` step is a single process.
    alone = "SLURM_ARRAY_TASK_ID" in os.environ and not slurm.in_step()
    if not any(given) and (alone or not args.distributed):
        return False
    from jaxslots.training import hosts

    # Gloo and NCCL print on standard output, which is for results alone.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    hosts.connect(args.coordinator, args.processes, args.process_id)
    return True


def without_tpus() -> None:
    """Lets libtpu compile on a machine with no TPU, without asking a cloud metadata server about one."""
    os.environ.update(
        JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1", TPU_WORKER_HOSTNAMES="localhost", TPU_WORKER_ID="0"
    )
    os.environ.update(TPU_ACCELERATOR_TYPE="v5litepod-4")
    os.environ.setdefault("ALLOW_MULTIPLE_LIBTPU_LOAD", "1")
    os.environ.setdefault("TPU_LOG_DIR", "disabled")
