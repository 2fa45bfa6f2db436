"""How close a separated sound is to its source."""

import numpy as np
from jaxtyping import Float

_FLOOR = 1e-8


def sdr(true: Float[np.ndarray, " samples"], found: Float[np.ndarray, " samples"]) -> float:
    """The source's power over the error's, in decibels. It forgives no change of scale and no filtering."""
    signal, error = (max(np.mean(np.square(x), dtype=np.float64), _FLOOR) for x in (true, true - found))
    return float(10 * np.log10(signal / error))
