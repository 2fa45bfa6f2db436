"""Keeps work on the device that holds its examples."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec


def batchwise(function: Callable[..., Any], *arrays: jax.Array) -> Any:
    """`function(*arrays)`, for a function that treats the rows of the leading axis independently.

    Inside a training or evaluation step, each device runs it on its own rows. Left to itself, XLA gathers the
    whole batch for an FFT, and makes all devices agree on the length of every data-dependent loop.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.size == 1 or mesh.manual_axes or arrays[0].shape[0] % mesh.size:
        return function(*arrays)
    rows = PartitionSpec(mesh.axis_names)
    return jax.shard_map(function, in_specs=rows, out_specs=rows, check_vma=False)(*arrays)
