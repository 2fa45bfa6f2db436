"""Compound meters, such as 6/8 and 12/8, whose beats divide in three.

The network has heard few of them. It mostly counts their eighths in twos, as if they were in 3/4, or one by one. So
this goes by the attacks themselves: at which distance their pattern repeats, and where they fall within a beat.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.data.annotated.annotated_crops import AnalysisFormat
from jaxslots.dsp.filterbanks import mel_filters
from jaxslots.dsp.spectrogram import power_stft
from jaxslots.nn.products import exact

Times = Float[np.ndarray, " beats"]
Pattern = Float[np.ndarray, "steps bands"]

_FFT_SIZE, _BANDS, _LOW_BANDS = 512, 24, 2
_FEWEST_BEATS, _SLOWEST_EIGHTHS, _FASTEST_BARS = 11, 140, 70
# By which a correlation must exceed another: between half beats, and between beats.
_HALVES_MARGIN, _WHOLES_MARGIN = 0.1, 0.3
_UNDIVIDED, _FAINTEST_THIRD, _SWING = 0.2, 0.02, 0.4  # Of one attack against another.
_WALTZ = 0.1
_NETWORK_WEIGHT, _NO_ACCENT = 0.25, -2.0


def measure(sound: Float[Array, "batch samples"], form: AnalysisFormat) -> Float[Array, "batch frames bands"]:
    """By how much each mel band rises into each frame."""
    filters = mel_filters(form.rate, _FFT_SIZE, _BANDS)
    levels = exact(power_stft(sound, _FFT_SIZE, form.hop, form.frames), filters) ** 0.25
    return jnp.diff(levels, axis=1, prepend=0).clip(0)


class Attacks(NamedTuple):
    """What `measure` gives along a recording, at `rate` frames a second, and whether a compound meter is expected."""

    rises: Pattern
    rate: float
    is_expected: bool

    def dotted_tempo(self, beats: Times, chord_changes: Times) -> float | None:
        """If these beats count one, two or six eighths of a compound meter: its own beats in a minute."""
        if len(beats) < _FEWEST_BEATS:
            return None
        tempo, halves = 60 / np.median(np.diff(beats)), _correlations(self._at(_divided(beats, 2)))
        # A syncopation of 3 + 3 + 2 has threes too, but repeats after eight.
        if min(halves[[3, 9]].mean() - halves[[2, 4, 8, 10]].mean(), halves[6] - halves[8]) > _HALVES_MARGIN:
            return tempo * 2 / 3
        between = self._profile(beats)[3:10]
        if tempo < _FASTEST_BARS and between[3] == between.max() and self.divide_in_three(_divided(beats, 2)):
            return tempo * 2
        if tempo < _SLOWEST_EIGHTHS or between.max() > _UNDIVIDED:
            return None
        wholes = _correlations(pattern := self._at(beats))
        is_in_threes = wholes[[3, 6]].mean() - wholes[[2, 4]].mean() > _WHOLES_MARGIN
        is_quick_three_four = _is_waltz(pattern) or _correlations(chord_changes[:, None])[3] > _WHOLES_MARGIN
        return tempo / 3 if is_in_threes and (self.is_expected or not is_quick_three_four) else None

    def accents(self, seconds: Times, logits: Float[np.ndarray, "time 2"]) -> Float[np.ndarray, " time"]:
        """Logits of a dotted beat at these times, from all attacks, those of the bass, and the network's own logits."""
        rises = self._at(seconds)
        whole, low = (its / (its.std() + 1e-9) for its in (rises.sum(1), rises[:, :_LOW_BANDS].sum(1)))
        return (whole + low) / 2 + _NETWORK_WEIGHT * logits.sum(1) + _NO_ACCENT

    def divide_in_three(self, beats: Times) -> bool:
        """Whether thirds of the beats stand out against quarters. Swing, which is written in 4/4, has only the last."""
        if len(beats) < _FEWEST_BEATS // 2:
            return False
        profile = self._profile(beats)
        first, last = profile[[8 if self.is_expected else 4, 8]]
        return bool(min(first, last) > 2 * profile[3::3].mean() + _FAINTEST_THIRD and first > _SWING * last)

    def _at(self, seconds: Times) -> Pattern:
        frames = np.rint(seconds * self.rate).astype(int)
        before, now, after = (self.rises.take(frames + step, 0, mode="clip") for step in (-1, 0, 1))
        return now + (before + after) / 2

    def _profile(self, beats: Times) -> Float[np.ndarray, "12"]:
        """The mean attack at each twelfth of a beat: 1 on the beat, and 0 at the weakest."""
        profile = self._at(_divided(beats, 12)).sum(1).reshape(-1, 12).mean(0)
        return (profile - profile.min()) / (profile[0] - profile.min() + 1e-9)


def _divided(beats: Times, steps: int) -> Times:
    """So many even steps of each beat but the last."""
    return np.linspace(beats[:-1], beats[1:], steps, endpoint=False, axis=1).ravel()


def _correlations(pattern: Pattern) -> Float[np.ndarray, " lags"]:
    """Of the pattern with itself, from 0 to 10 steps later."""
    centred = pattern - pattern.mean(0)
    means = np.array([(centred[lag:] * centred[: len(centred) - lag]).mean() for lag in range(11)])
    return means / (means[0] + 1e-12)


def _is_waltz(pattern: Pattern) -> bool:
    """Whether two beats of every three share a chord that the other lacks."""
    bars = pattern[: len(pattern) // 3 * 3].reshape(-1, 3, pattern.shape[1]).mean(0)
    first, second, third = np.roll(bars, -bars[:, :_LOW_BANDS].sum(1).argmax(), 0)
    return (np.minimum(second, third) - first).clip(0).sum() > _WALTZ * (second + third).sum() / 2
