"""How close a separated sound is to its source."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float

Samples = TypeVar("Samples", np.ndarray, Array)
Sound = Float[np.ndarray, "samples *channels"]

_FLOOR, _TINY = 1e-8, 1e-30


def sdr(true: Sound, found: Sound) -> float:
    """The source's power over the error's, in decibels. It forgives no change of scale and no filtering."""
    signal, error = (max(np.mean(np.square(x), dtype=np.float64), _FLOOR) for x in (true, true - found))
    return float(10 * np.log10(signal / error))


def bss_eval_sdr(true: Sequence[Sound], found: Sequence[Sound], window: int) -> list[float]:
    """Each source's SDR by BSS Eval v4 (Stöter et al., 2018): its median over windows, or NaN if there is none.

    The filters of BSS Eval only share the error out among its other ratios, so none is fitted. As in museval, a window
    counts only if every source and every estimate sounds in it.
    """
    ratios = []
    for start in range(0, max(min(map(len, true), default=0) - window, 0) + 1, window):
        pairs = [[its[start : start + window] for its in pair] for pair in zip(true, found, strict=True)]
        if all(its.reshape(len(its), -1).sum(1).any() for pair in pairs for its in pair):
            powers = [[np.square(its, dtype=float).sum() for its in (a, a - b)] for a, b in pairs]
            ratios.append([10 * np.log10(signal / (error + _TINY)) for signal, error in powers])
    return np.median(ratios, 0).tolist() if ratios else [np.nan] * len(true)


def si_snr(
    true: Float[Samples, "*batch samples"], found: Float[Samples, "*batch samples"]
) -> Float[Samples, "*batch"]:
    """Scale-invariant signal-to-noise ratio (Le Roux et al., 2019), within 80 dB of zero. Takes NumPy or JAX arrays."""
    true, found = true - true.mean(-1, keepdims=True), found - found.mean(-1, keepdims=True)
    target = true * ((true * found).sum(-1, keepdims=True) / ((true**2).sum(-1, keepdims=True) + _TINY))
    signal, error = (target**2).sum(-1), ((found - target) ** 2).sum(-1)
    return 10 * signal.__array_namespace__().log10(_FLOOR + signal / (error + _FLOOR * signal + _TINY))
