"""Estimates the time of collectives from their bytes and the links.

An all-gather or reduce-scatter of V bytes among N chips costs latency plus V (N - 1) / N over the bandwidth, and an
all-reduce both. TPUs use all axes of the slice, with twice the bandwidth where an axis closes into a ring. GPUs form a
chain within a host and a tree between hosts. The times are added without overlap, at the links' full rate.
"""

import math
from collections.abc import Sequence

import jax

from jaxslots.training.chips import Chip, Gpu
from jaxslots.training.hlo import Collective

Shape = tuple[int, ...]  # The axes of a TPU slice, or hosts and GPUs a host.

_COUNTS = (4, 16, 64, 256)
_TPU_HOP_SECONDS = 1e-6
_GPU_START_SECONDS, _NETWORK_HOP_SECONDS = 4.4e-6, 5e-6


def shape_of(chip: Chip | Gpu, devices: Sequence[jax.Device]) -> Shape:
    """How the devices are laid out: the sides of a TPU slice, or hosts by GPUs per host."""
    if isinstance(chip, Gpu):
        hosts = len({device.process_index for device in devices})
        return hosts, len(devices) // hosts
    return tuple(len(set(axis)) for axis in zip(*(device.coords for device in devices), strict=True))


def seconds(collectives: Sequence[Collective], chip: Chip | Gpu, shape: Shape) -> float:
    """One after another, with no overlap."""
    total = 0.0
    for collective in collectives:
        whole = collective.group in (0, math.prod(shape))
        group = shape if whole else _arranged(chip, collective.group, shape)
        if (count := math.prod(group)) == 1:
            continue
        size = collective.bytes * (count if collective.opcode == "reduce-scatter" else 1)
        passes = 2 if collective.opcode == "all-reduce" else 1  # A reduce-scatter, then an all-gather.
        if isinstance(chip, Gpu):
            total += collective.times * (_GPU_START_SECONDS + passes * _gpu_gather(chip, group, size))
        else:
            total += collective.times * passes * _tpu_gather(chip, group, size)
    return total


def scaled_seconds(
    collectives: Sequence[Collective], chip: Chip | Gpu, devices: Sequence[jax.Device], shards: int
) -> dict[int, float]:
    """By number of chips, at the same batch for each. The bytes stay; groups grow, except that of the shards."""
    if len(devices) == shards:  # The program has no exchange between replicas to go by.
        return {}
    shape = shape_of(chip, devices)

    def resized(collective: Collective, count: int) -> Collective:
        if collective.group in (1, shards):
            return collective
        return collective._replace(group=collective.group * count // len(devices))

    return {
        count: seconds([resized(each, count) for each in collectives], chip, _arranged(chip, count, shape))
        for count in _COUNTS
        if count % shards == 0
    }


def _arranged(chip: Chip | Gpu, count: int, like: Shape) -> Shape:
    """The most compact slice of `count` TPUs, or that many GPUs on hosts as in `like`."""
    if isinstance(chip, Gpu):
        return -(-count // like[1]), min(count, like[1])
    axes, factor = [1] * chip.axes, 2
    while count > 1:
        if count % factor:
            factor += 1
        else:
            axes[axes.index(min(axes))] *= factor
            count //= factor
    return tuple(axes)


def _tpu_gather(chip: Chip, shape: Shape, size: int) -> float:
    """All axes carry data at once. One that closes into a ring carries it both ways, half as far."""
    axes = [length for length in shape if length > 1]
    whole_cubes = all(length % 4 == 0 for length in shape)
    rings = [whole_cubes if chip.axes == 3 else length == 16 for length in axes]
    hops = sum(length // 2 if ring else length - 1 for length, ring in zip(axes, rings, strict=True))
    links = len(axes) + sum(rings)
    return hops * _TPU_HOP_SECONDS + size * (1 - 1 / math.prod(axes)) / (links * chip.link_bytes_per_second)


def _gpu_gather(gpu: Gpu, shape: Shape, size: int) -> float:
    """A chain within each host and a tree between hosts, at the pace of the slower."""
    hosts, each = shape
    latency = (each - 1) * gpu.link_seconds + math.log2(hosts) * _NETWORK_HOP_SECONDS
    within = size * (1 - 1 / each) / gpu.link_bytes_per_second
    between = size * (1 - 1 / hosts) / (each * gpu.network_bytes_per_second)
    return latency + max(within, between)
