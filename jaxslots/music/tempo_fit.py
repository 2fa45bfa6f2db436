"""As few tempi as will follow a recording's beats, whose detected times are a little off even in steady music."""

import numpy as np
from jaxtyping import Float, Int

Numbers = Int[np.ndarray, " beats"]
Times = Float[np.ndarray, " beats"]

_TOLERANCE_SECONDS = 0.035
_BEATS_PER_OUTLIER = 10
_ROUNDING_SECONDS = 0.01  # How far a beat may move for the sake of a whole number of beats a minute.


def fit_tempi(
    numbers: Numbers, times: Times
) -> tuple[Int[np.ndarray, " knots"], Float[np.ndarray, " knots"]]:
    """The numbers and fitted times of the first beat, the last, and those between at which the tempo changes.

    A stretch that one tempo does not fit is split at the beat that is farthest from even, as by Douglas and Peucker.
    """
    from scipy.interpolate import make_lsq_spline  # Slow to import.

    knots, pending = {0, len(numbers) - 1}, [(0, len(numbers) - 1)]
    while pending:
        first, last = pending.pop()
        its_numbers, its_times = numbers[first : last + 1], times[first : last + 1]
        if last - first > 1 and not _is_steady(its_numbers, its_times):
            even = np.interp(its_numbers, its_numbers[[0, -1]], its_times[[0, -1]])
            knots.add(middle := first + 1 + int(np.abs(its_times - even)[1:-1].argmax()))
            pending += [(first, middle), (middle, last)]
    changes = numbers[sorted(knots)]
    fitted = make_lsq_spline(numbers, times, np.pad(changes, 1, "edge"), k=1).c
    if len(changes) == 2:
        half = (changes[1] - changes[0]) / 2
        rounded = fitted.mean() + np.array([-half, half]) * 60 / max(round(120 * half / np.ptp(fitted)), 1)
        fitted = rounded if abs(rounded[0] - fitted[0]) < _ROUNDING_SECONDS else fitted
    return changes, fitted


def _is_steady(numbers: Numbers, times: Times) -> bool:
    """Whether one tempo fits all beats but a few lone ones, which are more likely the tracker's errors."""
    is_off = np.abs(np.polynomial.Polynomial.fit(numbers, times, 1)(numbers) - times) > _TOLERANCE_SECONDS
    return is_off.sum() <= len(times) // _BEATS_PER_OUTLIER and not (is_off[1:] & is_off[:-1]).any()
