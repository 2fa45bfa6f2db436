"""How close a separated sound is to its source."""

from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float

Samples = TypeVar("Samples", np.ndarray, Array)

_FLOOR, _TINY = 1e-8, 1e-30


def sdr(true: Float[np.ndarray, " samples"], found: Float[np.ndarray, " samples"]) -> float:
    """The source's power over the error's, in decibels. It forgives no change of scale and no filtering."""
    signal, error = (max(np.mean(np.square(x), dtype=np.float64), _FLOOR) for x in (true, true - found))
    return float(10 * np.log10(signal / error))


def si_snr(
    true: Float[Samples, "*batch samples"], found: Float[Samples, "*batch samples"]
) -> Float[Samples, "*batch"]:
    """Scale-invariant signal-to-noise ratio (Le Roux et al., 2019), within 80 dB of zero. Takes NumPy or JAX arrays."""
    true, found = true - true.mean(-1, keepdims=True), found - found.mean(-1, keepdims=True)
    target = true * ((true * found).sum(-1, keepdims=True) / ((true**2).sum(-1, keepdims=True) + _TINY))
    signal, error = (target**2).sum(-1), ((found - target) ** 2).sum(-1)
    return 10 * signal.__array_namespace__().log10(_FLOOR + signal / (error + _FLOOR * signal + _TINY))
