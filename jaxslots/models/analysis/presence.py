"""Where a recording has harmony, and where a pulse. A network that has heard only music finds both in anything."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float

from jaxslots.decoding.paths import runs, viterbi
from jaxslots.io.buffer import cut
from jaxslots.models.analysis.partials import Partials
from jaxslots.music import harmony

# Of the likeliest triad's probability plus twice the share of held partials. Speech, noise and drums give 0.2 to 0.5,
# and songs 0.65 and more.
_LEAST_HARMONY = 0.58
_LEAST_SUM = 0.75  # Of the margins over that, times seconds. A few words may pass it narrowly.
_HUM_SHARES = (0.3, 0.8)  # Of the held partials. Music reaches the first by chance, and hum alone the second.
# Of the beat logits' standard deviation. It is 0.3 for steady sounds, up to 0.9 for speech, and 2 with drums.
_LEAST_PULSE, _LEAST_PULSE_WITH_HARMONY = 1.0, 0.5
# Of their autocorrelation at some lag. It tells a metronome, of which the network is unsure, from speech.
_LEAST_PERIODICITY, _LAG_SECONDS = 0.65, (0.24, 1.7)
_AROUND_SECONDS, _PERIODIC_SECONDS = 3.0, 8.0
# A second counts for at most so much, and so it takes at least three to pay for a change.
_MOST_MARGIN, _CHANGE = 0.4, 1.2

Curve = Float[np.ndarray, " time"]


class Presence(NamedTuple):
    """Silent frames go with their neighbours."""

    harmony: Bool[np.ndarray, " time"]
    pulse: Bool[np.ndarray, " time"]


def find(
    beat_logits: Float[np.ndarray, "time within"],
    triads: Float[np.ndarray, "time 25"],
    partials: Partials,
    sounding: Bool[np.ndarray, " time"],
    step: float,
) -> Presence:
    """`triads` are probabilities, and a frame lasts `step` seconds."""

    def above(margins: Curve) -> Bool[np.ndarray, " time"]:
        scores = margins.clip(-_MOST_MARGIN, _MOST_MARGIN) * sounding * step
        return viterbi(np.c_[np.zeros(len(scores)), scores], _CHANGE) == 1

    def around(values: Curve) -> Curve:
        """The mean over the frames that sound."""
        sums, counts = (_smoothed(its, _AROUND_SECONDS / step) for its in (values * sounding, sounding))
        return sums / counts.clip(1e-6)

    total, held, hum = map(around, np.array([partials.total, partials.held, partials.hum]))
    sure = around(triads[:, : harmony.NONE].max(1))
    not_hum = np.interp(hum / (held + 1e-9), _HUM_SHARES, (1, 0))  # The network takes hum for a chord.
    margins = not_hum * (sure + 2 * held / (total + 1e-9)) - _LEAST_HARMONY
    has_harmony = above(margins)
    for run in runs(has_harmony):
        has_harmony[run] &= margins[run] @ sounding[run] * step > _LEAST_SUM

    mean, square = (around((beat_logits**power).mean(1)) for power in (1, 2))
    margins = np.sqrt((square - mean**2).clip(0)) - np.where(
        has_harmony, _LEAST_PULSE_WITH_HARMONY, _LEAST_PULSE
    )
    periodic = _periodic_margins(beat_logits.ravel(), step / beat_logits.shape[1])[:: beat_logits.shape[1]]
    return Presence(has_harmony, above(np.maximum(margins, periodic)))


def _periodic_margins(logits: Curve, step: float) -> Curve:
    """Positive where the logits vary, and repeat at the interval of some tempo."""
    shortest, longest = (round(seconds / step) for seconds in _LAG_SECONDS)
    peaks, window = logits - _smoothed(logits, shortest, "nearest"), _PERIODIC_SECONDS / step
    repeated = np.zeros(len(peaks))
    for lag in range(shortest, longest + 1):
        repeated = np.maximum(repeated, _smoothed(peaks * cut(peaks, lag, len(peaks)), window))
    power = _smoothed(peaks**2, window).clip(1e-6)
    return np.minimum(repeated / power - _LEAST_PERIODICITY, np.sqrt(power) - _LEAST_PULSE_WITH_HARMONY)


def _smoothed(values: np.ndarray, frames: float, beyond: str = "constant") -> Curve:
    return scipy.ndimage.uniform_filter1d(values.astype(float), round(frames) | 1, mode=beyond)
