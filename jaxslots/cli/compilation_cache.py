"""Where the commands keep compiled programs."""

import contextlib
import functools
import os
import re
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxslots.errors import JaxslotsError
from jaxslots.io import files

_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def set_up(connected: bool) -> None:
    """Uses the folder that the user has given to JAX, or else our own. `connected` is for a process among several."""
    chosen = jax.config.values["jax_compilation_cache_dir"]
    # A home that is read-only or missing only costs time, and JAX warns of a chosen folder that it cannot use.
    with contextlib.suppress(OSError, JaxslotsError):
        folder = files.resolve(
            chosen or files.cache_dir() / "compiled"
        )  # It sets up gcsfs before JAX uses it.
        if not chosen:
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", chosen := str(folder))
    if chosen and files.is_remote(
        chosen
    ):  # XLA's own caches go in the same place, and it cannot open a bucket.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    elif "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # Inference has many programs that take less than JAX's own limit, a second.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if connected:
        _use_only_if_shared(chosen)
    warnings.filterwarnings("always", _UNREADABLE)
    if getattr(warnings.showwarning, "func", None) is not _show_or_mend:
        warnings.showwarning = functools.partial(_show_or_mend, warnings.showwarning)


def _use_only_if_shared(folder: str | None) -> None:
    """Only the first process writes. If it alone found a program, the others would wait for ever for its share of a
    GPU's autotuning."""
    from jaxslots.training import hosts

    wanted = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_compilation_cache", hosts.all_see(folder if wanted else None))
    compilation_cache.reset_cache()


def _show_or_mend(show: Callable[..., None], message: Warning | str, *where: Any, **options: Any) -> None:
    """A full disk or a kill leaves half an entry, which JAX never overwrites. Its warning names only the function, so
    all of that function's entries go, and JAX then writes this one again."""
    if unreadable := re.match(_UNREADABLE, str(message)):
        with contextlib.suppress(OSError, JaxslotsError):
            folder = files.resolve(jax.config.values["jax_compilation_cache_dir"])
            entries = list(folder.glob(f"{unreadable[1]}-*-cache"))
            for entry in entries:
                entry.unlink(missing_ok=True)
            if entries:
                return
    show(message, *where, **options)
