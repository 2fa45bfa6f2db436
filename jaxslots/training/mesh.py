"""Which device holds what: batches are split over all devices, parameters over the `shard` axis."""

import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxslots.errors import JaxslotsError

# Gathering a smaller array costs more than the memory that sharding it saves.
_SMALLEST_SHARDED = 1024


def make_mesh(parameter_shards: int = 1, devices: Sequence[jax.Device] | None = None) -> Mesh:
    """A mesh of these devices, or of all, with the axes "data" and "shard". The second has `parameter_shards`."""
    devices = devices or jax.devices()
    if len(devices) % parameter_shards:
        raise JaxslotsError(
            f"parameter_shards={parameter_shards} does not divide the {len(devices)} device(s)"
        )
    shape = (len(devices) // parameter_shards, parameter_shards)
    names, types = ("data", "shard"), (AxisType.Auto,) * 2
    if len(set(map(_slice, devices))) == 1:
        return jax.make_mesh(shape, names, types, devices=devices)
    # Each GPU node is a slice of its own, which `jax.make_mesh` refuses. Shards stay within a slice.
    ordered = sorted(devices, key=lambda device: (_slice(device), device.id))
    return Mesh(np.array(ordered).reshape(shape), names, types)


def _slice(device: jax.Device) -> int:
    return getattr(device, "slice_index", 0)


def check_batch(mesh: Mesh, batch_size: int, microbatches: int) -> None:
    """Raises unless the batch divides evenly among the devices and microbatches."""
    unit = mesh.size * microbatches
    if batch_size % unit:
        parts = f"{mesh.size} device(s)" + (f" x {microbatches} microbatches" if microbatches > 1 else "")
        larger = round_up(batch_size, unit)
        raise JaxslotsError(
            f"batch_size {batch_size} does not divide by {parts}; try --config.scale_to_batch={larger}, which "
            f"adapts the learning rate and the steps, or --config.batch_size={larger}, which does not"
        )


def round_up(number: int, unit: int) -> int:
    """The least multiple of `unit` that is at least `number`."""
    return -(-number // unit) * unit


def replicated(mesh: Mesh) -> NamedSharding:
    """The sharding that puts a whole copy on every device."""
    return NamedSharding(mesh, PartitionSpec())


def by_example(mesh: Mesh) -> NamedSharding:
    """The sharding that splits the first axis over all devices."""
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def shard_state(mesh: Mesh, shapes: PyTree[jax.ShapeDtypeStruct]) -> PyTree[jax.ShapeDtypeStruct]:
    """Gives each large array a sharding along its longest axis that divides."""
    shards = mesh.shape["shard"]

    def place(array: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        spec: list[str | None] = [None] * array.ndim
        axes = [axis for axis, size in enumerate(array.shape) if size % shards == 0]
        if shards > 1 and axes and math.prod(array.shape) >= _SMALLEST_SHARDED:
            spec[max(axes, key=lambda axis: array.shape[axis])] = "shard"
        return jax.ShapeDtypeStruct(
            array.shape, array.dtype, sharding=NamedSharding(mesh, PartitionSpec(*spec))
        )

    return jax.tree.map(place, shapes)


def host_rows(mesh: Mesh, batch_size: int) -> list[int]:
    """The rows of a global batch that this host's devices hold. On a pod they need not be adjacent."""
    slices = by_example(mesh).addressable_devices_indices_map((batch_size,)).values()
    return sorted(row for index in slices if index for row in range(batch_size)[index[0]])


def put_batch(mesh: Mesh, rows: Mapping[str, np.ndarray]) -> dict[str, jax.Array]:
    """Makes a global batch from each host's `host_rows`."""
    return jax.make_array_from_process_local_data(by_example(mesh), dict(rows))


def put_replicated(mesh: Mesh, tree: PyTree[np.ndarray]) -> PyTree[jax.Array]:
    """Every host passes the same arrays."""
    return jax.make_array_from_process_local_data(replicated(mesh), jax.tree.map(np.asarray, tree))
