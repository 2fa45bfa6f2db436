"""Keeps work on the device that holds its examples."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec


def batchwise(function: Callable[..., Any], *arrays: Any, shared: tuple[Any, ...] = ()) -> Any:
    """`function(*shared, *arrays)`, for a function that treats the rows of the arrays independently.

    Inside a training or evaluation step, each device runs it on its own rows. Left to itself, XLA gathers the
    whole batch for an FFT, and makes all devices agree on the length of every data-dependent loop.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.size == 1 or mesh.manual_axes or len(jax.tree.leaves(arrays)[0]) % mesh.size:
        return function(*shared, *arrays)
    rows = PartitionSpec(mesh.axis_names)
    specs = (PartitionSpec(),) * len(shared) + (rows,) * len(arrays)
    return jax.shard_map(function, in_specs=specs, out_specs=rows, check_vma=False)(*shared, *arrays)
