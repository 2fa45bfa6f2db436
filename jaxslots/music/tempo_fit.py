"""As few tempi as will follow a recording's beats, whose detected times are a little off even in steady music."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

Numbers = Int[np.ndarray, " beats"]
Times = Float[np.ndarray, " beats"]

SHORTEST_SECONDS, _LONGEST_SECONDS = 0.06, 4.0  # Of a beat.

_TOLERANCE_SECONDS = 0.035
_BEATS_PER_OUTLIER = 10
_LOOSE_BEATS = 4  # At each end, where a tracker has not yet found the beat, or has run past it.
# How far a beat may move, and the tempo, for the sake of a whole number of beats a minute.
_ROUNDING_SECONDS, _ROUNDING_TEMPO = 0.01, 0.1
_ALIKE = 0.1  # Of a tempo.


def count_beats(beats: Sequence[float]) -> Numbers:
    """From 0, and on through long rests. A beat that comes too soon has the number of the one before."""
    gaps = np.diff(beats)
    usual = float(np.clip(np.median(gaps), SHORTEST_SECONDS, _LONGEST_SECONDS))
    is_rest = gaps > min(3 * usual, _LONGEST_SECONDS)
    return np.r_[0, np.where(is_rest, np.rint(gaps / usual), gaps >= SHORTEST_SECONDS).cumsum()].astype(int)


def main_tempo(beats: Sequence[float]) -> float | None:
    """In beats a minute: the mean of the tempi that are near the median beat's. None with under two beats."""
    if len(beats) < 2:
        return None
    knots, times = fit_tempi(beats)
    counts, seconds = np.diff(knots), np.diff(times)
    each = np.sort(np.repeat(seconds / counts, counts))
    return float(60 / each[np.abs(each / each[len(each) // 2] - 1) < _ALIKE].mean())


def fit_tempi(beats: Sequence[float]) -> tuple[Int[np.ndarray, " knots"], Float[np.ndarray, " knots"]]:
    """The numbers and fitted times of the first beat, the last, and those between at which the tempo changes.

    A stretch that one tempo does not fit is split at the beat that is farthest from even, as by Douglas and Peucker.
    """
    numbers, firsts = np.unique(count_beats(beats), return_index=True)
    times = np.array(beats)[firsts]
    if len(numbers) < 2:
        return np.arange(2), times[0] + np.array([0, SHORTEST_SECONDS])
    line, is_off = _fit_line(numbers, times)
    if _are_few_and_lone(is_off[_LOOSE_BEATS:-_LOOSE_BEATS] if len(times) > 4 * _LOOSE_BEATS else is_off):
        return numbers[[0, -1]], _rounded(numbers[-1], line(numbers[[0, -1]]))

    knots, pending = {0, len(numbers) - 1}, [(0, len(numbers) - 1)]
    while pending:
        first, last = pending.pop()
        its_numbers, its_times = numbers[first : last + 1], times[first : last + 1]
        if last - first > 1 and not _are_few_and_lone(_fit_line(its_numbers, its_times)[1]):
            even = np.interp(its_numbers, its_numbers[[0, -1]], its_times[[0, -1]])
            knots.add(middle := first + 1 + int(np.abs(its_times - even)[1:-1].argmax()))
            pending += [(first, middle), (middle, last)]
    changes = numbers[sorted(knots)]
    return changes, _fit_knots(numbers, times, changes)


def _fit_knots(
    numbers: Numbers, times: Times, knots: Int[np.ndarray, " knots"]
) -> Float[np.ndarray, " knots"]:
    """A linear spline's least squares. Importing `scipy.interpolate` would add a tenth to the time of `analyze`."""
    from scipy.linalg import solveh_banded

    left = (np.searchsorted(knots, numbers, "right") - 1).clip(None, len(knots) - 2)
    late = (numbers - knots[left]) / np.diff(knots)[left]

    def sums(at_left: Times, at_right: Times) -> Float[np.ndarray, " knots"]:
        return np.bincount(np.r_[left, left + 1], np.r_[at_left, at_right])

    bands = [sums(0 * late, late * (1 - late)), sums((1 - late) ** 2, late**2)]
    return solveh_banded(np.array(bands), sums((1 - late) * times, late * times))


def _fit_line(numbers: Numbers, times: Times) -> tuple[np.polynomial.Polynomial, Bool[np.ndarray, " beats"]]:
    """One tempo, fitted again and again with less weight on the beats that it misses; and which it still misses."""
    weights = np.ones(len(times))
    for _ in range(4):
        line = np.polynomial.Polynomial.fit(numbers, times, 1, w=weights)
        errors = np.abs(line(numbers) - times) / _TOLERANCE_SECONDS
        weights = 1 / np.maximum(errors, 1) ** 2
    return line, errors > 1


def _are_few_and_lone(is_off: Bool[np.ndarray, " beats"]) -> bool:
    """Such beats are more likely the tracker's errors than the music's."""
    return is_off.sum() <= len(is_off) // _BEATS_PER_OUTLIER and not (is_off[1:] & is_off[:-1]).any()


def _rounded(beats: int, ends: Float[np.ndarray, "2"]) -> Float[np.ndarray, "2"]:
    tempo = 60 * beats / np.ptp(ends)
    rounded = ends.mean() + np.array([-30, 30]) * beats / max(round(tempo), 1)
    is_near = abs(rounded[0] - ends[0]) < _ROUNDING_SECONDS and abs(round(tempo) - tempo) < _ROUNDING_TEMPO
    return rounded if is_near else ends
