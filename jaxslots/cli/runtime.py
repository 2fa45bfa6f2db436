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
from pathlib import Path
from typing import Any

from jaxslots.errors import JaxslotsError, raised_in
from jaxslots.io import files

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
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


@functools.cache
def _collect_seldom() -> None:
    """Importing and tracing make many objects and little garbage. Searching them costs a second, and again at exit."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)


def start(args: argparse.Namespace, *, compilation_cache: bool = True) -> None:
    """Sets up the allocator, logging and the compilation cache, and connects the hosts. Call before using JAX."""
    keep_freed_memory()
    if "audio" in args:
        _collect_seldom()
    logging.getLogger("asyncio").addFilter(_is_not_from_orbax)
    logging.getLogger("absl").addFilter(_is_not_from_orbax)
    logging.getLogger("absl").addFilter(_is_an_error)
    sys.unraisablehook = _ignore_closed_loops
    import jax

    if not compilation_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif chosen := jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(JaxslotsError):  # JAX warns of a cache that it cannot use.
            files.resolve(chosen)  # It sets up gcsfs, which JAX may be the first to use.
    else:
        # A home that is read-only or missing only costs time.
        with contextlib.suppress(OSError, JaxslotsError):
            folder = files.cache_dir() / "compiled"
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    if "distributed" in args:
        _connect(args)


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


def _connect(args: argparse.Namespace) -> None:
    given = [value is not None for value in (args.coordinator, args.processes, args.process_id)]
    if any(given) and not (all(given) and 0 <= args.process_id < args.processes):
        raise JaxslotsError(
            "give all of --coordinator HOST:PORT, --processes N and --process-id from 0 to N - 1"
        )
    # An element of a Slurm array that has no `srun` step is a single process.
    alone = "SLURM_ARRAY_TASK_ID" in os.environ and "SLURM_STEP_NODELIST" not in os.environ
    if any(given) or (args.distributed and not alone):
        from jaxslots.training import hosts

        # Gloo and NCCL print on standard output, which is for results alone.
        sys.stdout.flush()
        sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
        os.dup2(2, 1)
        hosts.connect(args.coordinator, args.processes, args.process_id)


def without_tpus() -> None:
    """Lets libtpu compile on a machine with no TPU, without asking a cloud metadata server about one."""
    os.environ.update(
        JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1", TPU_WORKER_HOSTNAMES="localhost", TPU_WORKER_ID="0"
    )
    os.environ.update(TPU_ACCELERATOR_TYPE="v5litepod-4")
    os.environ.setdefault("ALLOW_MULTIPLE_LIBTPU_LOAD", "1")
    os.environ.setdefault("TPU_LOG_DIR", "disabled")
