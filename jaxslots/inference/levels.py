"""A recording's DC offset, which a changing mask would turn into thumps, and its peak."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.io.buffer import Signal, iter_blocks

_STEADY = 0.25  # The standard deviation of a steady offset, against its size.
_FAINTEST = 1e-30


class Levels(NamedTuple):
    """Of [samples, channels]. The peak is never 0, so one can divide by it."""

    offset: Float[np.ndarray, " channels"]
    peak: np.float32


def measure_levels(samples: Signal, rate: int) -> Levels:
    """A synthesiser's offset comes and goes with its notes. Subtracting the mean would put one into the rests, so
    of an unsteady offset only the part that is always there counts."""
    size = math.ceil(len(samples) / max(2 * len(samples) // rate, 1))  # About half a second.
    sums, peak = [], _FAINTEST
    for block in iter_blocks(samples, size):
        sums.append([channel.sum(dtype=np.float64) for channel in block.T])
        peak = max(peak, block.max(), -block.min())
    means, mean = np.array(sums[: len(samples) // size]) / size, np.sum(sums, 0) / len(samples)
    is_steady = means.std(0) <= _STEADY * np.abs(mean)
    offset = np.where(is_steady, mean, np.clip(0, means.min(0), means.max(0)))
    return Levels(offset.astype(np.float32), np.float32(peak))
