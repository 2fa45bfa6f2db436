"""Keeps work on the device that holds its examples."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxslots.devices import platform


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


def map_rows(function: Callable[..., Any], *arrays: Any) -> Any:
    """As `jax.vmap`. A CPU takes one row after another, which stays in its cache and skips the branches not taken."""
    if platform.target() == "cpu":
        return jax.lax.map(lambda rows: function(*rows), arrays)
    return jax.vmap(function)(*arrays)


def as_sharded(function: Callable[[Any, jax.Array], Any], shared: Any, batch: jax.Array) -> Any:
    """`function(shared, batch)`, for a function that treats rows independently, however a user has sharded them.

    On explicit mesh axes, which `jax.make_mesh` gives, JAX refuses a reshape or a gather that names no sharding. So
    each device runs the function on its own rows.
    """
    sharding = jax.typeof(batch).sharding
    mesh = sharding.mesh if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_abstract_mesh()
    if not mesh.explicit_axes:
        return function(varying_with(batch, shared), batch)
    specs = PartitionSpec(), PartitionSpec(sharding.spec[0])
    arrays = jax.sharding.reshard((shared, batch), tuple(NamedSharding(mesh, spec) for spec in specs))
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)(*arrays)


def varying_with(batch: jax.Array, arrays: Any) -> Any:
    """Inside a user's `shard_map`, weights and a loop's first carry must vary along the batch's mesh axes."""
    axes = jax.typeof(batch).manual_axis_type.varying

    def cast(array: jax.Array) -> jax.Array:
        return jax.lax.pcast(array, tuple(axes - jax.typeof(array).manual_axis_type.varying), to="varying")

    return jax.tree.map(cast, arrays) if axes else arrays
