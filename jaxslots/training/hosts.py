"""Several processes that run one program."""

import contextlib
import ipaddress
import itertools
import os
import uuid
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax._src import distributed
from jax.experimental import multihost_utils

from jaxslots.devices import slurm
from jaxslots.errors import JaxslotsError, describe, first_line
from jaxslots.io import files

Result = TypeVar("Result")

_LONGEST_WAIT_MS = 2**31 - 1  # 24 days. JAX ends every process when one of them dies.

_meetings = itertools.count()


def connect(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Joins a cluster: the one described, or else the one that JAX detects from Slurm or TPU metadata."""
    # The loop has its own handler for SIGTERM, which serves one process and many alike.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        if coordinator is None:
            # Left to itself, JAX gives a Slurm task one GPU, even if it is the node's only task.
            ours = slurm.in_step() and not os.environ.get("JAX_LOCAL_DEVICE_IDS")
            jax.distributed.initialize(local_device_ids=slurm.own_gpus() if ours else None)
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
    """Whether this is the first process, which alone logs and writes."""
    return jax.process_index() == 0


def on_leader(action: Callable[[], Result]) -> Result | None:
    """Runs `action` on the first host while the others wait. If it fails, they all raise its error."""
    return on_every_host(lambda: action() if is_leader() else None)


def on_every_host(action: Callable[[], Result]) -> Result:
    """Runs `action` on every host. If it fails on one, all raise its error, and none is left waiting.

    Those that finish first wait for the others, however long they take.
    """
    try:
        result = action()
    except Exception as error:
        gather(describe(error) or type(error).__name__)
        raise
    if failures := list(filter(None, gather(""))):
        raise JaxslotsError(failures[0])
    return result


def all_see(folder: files.PathLike | None) -> bool:
    """Whether each host, in its own `folder`, finds what the first writes there. Every host must call this."""
    name = gather(f".probe-{uuid.uuid4().hex}")[0]
    probe, seen = None, False
    with contextlib.suppress(OSError, JaxslotsError):
        probe = files.resolve(folder) / name if folder else None
        if probe and is_leader():
            files.write_bytes(probe, b"")
    gather("")
    with contextlib.suppress(OSError):
        seen = probe is not None and probe.exists()
    everywhere = all(gather("seen" if seen else ""))
    if probe and seen and is_leader():
        probe.unlink()
    return everywhere


def gather(text: str) -> list[str]:
    """The text of each host, once all have called this."""
    if jax.process_count() == 1:
        return [text]
    # Collectives have time limits, such as Gloo's 30 s to connect, and building data may take hours.
    if (client := distributed.global_state.client) is not None:  # A pod's hosts find each other without one.
        client.wait_at_barrier(f"jaxslots-{next(_meetings)}", _LONGEST_WAIT_MS)
    content = text.encode(errors="replace")
    longest = max(multihost_utils.process_allgather(np.int32(len(content))).max(), 1)
    rows = multihost_utils.process_allgather(np.frombuffer(content.ljust(longest), np.uint8))
    return [row.tobytes().decode().strip() for row in rows]
