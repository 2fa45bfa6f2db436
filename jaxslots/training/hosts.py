"""Several processes that run one program."""

import ipaddress
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxslots.errors import JaxslotsError, describe, first_line

Result = TypeVar("Result")

_MESSAGE_BYTES = 1024


def connect(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Joins a cluster: the one described, or else the one that JAX detects from Slurm or TPU metadata."""
    # The loop has its own handler for SIGTERM, which serves one process and many alike.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        if coordinator is None:
            jax.distributed.initialize()
            return
        # JAX listens on every interface unless told otherwise.
        bind = coordinator if _is_loopback(coordinator.rpartition(":")[0]) else None
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            coordinator_bind_address=bind,
            cluster_detection_method="deactivate",
        )
    except (ValueError, RuntimeError) as error:
        raise JaxslotsError(
            f"cannot join the other processes ({first_line(error)}); outside Slurm and Cloud TPU, "
            "give --coordinator, --processes and --process-id"
        ) from error


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def is_leader() -> bool:
    return jax.process_index() == 0


def on_leader(action: Callable[[], Result]) -> Result | None:
    """Runs `action` on the first host while the others wait. If it fails, they all raise its error."""
    return together(action) if is_leader() else together(lambda: None)


def together(action: Callable[[], Result]) -> Result:
    """Runs `action` on every host. If it fails on one, all raise its error, and none is left waiting."""
    if jax.process_count() == 1:
        return action()
    try:
        result = action()
    except Exception as error:
        _share(describe(error) or type(error).__name__)
        raise
    if failure := _share(""):
        raise JaxslotsError(failure)
    return result


def _share(message: str) -> str:
    """The first of the hosts' messages that is not empty."""
    padded = message.encode(errors="replace")[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES)
    messages = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    return next(filter(None, (row.tobytes().decode(errors="ignore").strip() for row in messages)), "")
