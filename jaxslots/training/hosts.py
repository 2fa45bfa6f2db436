"""Several processes that run one program."""

import ipaddress
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxslots.errors import JaxslotsError, describe, first_line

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


def on_leader(action: Callable[[], object]) -> None:
    """Runs `action` on the first host while the others wait. If it fails, they all raise its error."""
    together(action if is_leader() else lambda: None)


def together(action: Callable[[], object]) -> None:
    """Runs `action` on every host. If it fails on one, all raise its error, and none is left waiting."""
    if jax.process_count() == 1:
        action()
        return
    message = b""
    try:
        action()
    except (JaxslotsError, OSError) as error:
        message = describe(error).encode(errors="replace")[:_MESSAGE_BYTES]
    for other in multihost_utils.process_allgather(np.frombuffer(message.ljust(_MESSAGE_BYTES), np.uint8)):
        if text := other.tobytes().decode(errors="ignore").strip():
            raise JaxslotsError(text)
