"""The frequency of a recording's A, and the recording as it would sound at A = 440 Hz, which the networks know."""

import math
import numbers
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Float

from jaxslots.audio.chunking import cut
from jaxslots.audio.mono import Mono
from jaxslots.dsp.spectrogram import hann
from jaxslots.errors import JaxslotsError
from jaxslots.io.buffer import Signal

STANDARD = 440.0
TUNINGS = (350, 550)

_WINDOW_SECONDS, _MOST_FRAMES = 0.256, 400  # The window is longer than a cycle of vibrato.
_HERTZ = (100, 2000)  # Lower partials are measured too coarsely, and higher ones are sharp on stiff strings.
_AROUND_HERTZ, _PROMINENCE_DB, _RANGE_DB = 120, 10.0, 50.0
_BAND, _BAND_FLOOR = 0.08, 0.1  # How far a partial may reach each way, and the least power in it, as shares.
_NARROW_CENTS = 15  # A wider band counts for less, as it may be two notes.
_WIDEST_CENTS = (
    32  # Where most are wider, all is vibrato, and its turning points would be taken for the scale.
)
# Without a common tuning, the Rayleigh statistic exceeds x with a probability of exp(-x).
_LEAST_RAYLEIGH, _LEAST_COHERENCE = 8.0, 0.33
_IN_TUNE_CENTS = 8
# A tuning is known only up to a semitone. More ensembles play sharp of 440 Hz than flat.
_SHARPEST_CENTS = 57


class Tuned(NamedTuple):
    """A recording that was slowed down or sped up until its A, which was at `tuning` hertz, is at 440."""

    sound: Mono
    tuning: float

    @property
    def stretch(self) -> float:
        """Times in `sound` are so many times the recording's, and its frequencies so many times lower."""
        return self.tuning / STANDARD


def check_tuning(tuning: object) -> None:
    """Raises JaxslotsError unless `tuning` is None, or a frequency within TUNINGS."""
    if tuning is not None and not (
        isinstance(tuning, numbers.Real) and TUNINGS[0] <= float(tuning) <= TUNINGS[1]
    ):
        raise JaxslotsError(
            f"the tuning is the frequency of A, from {TUNINGS[0]} to {TUNINGS[1]} Hz, such as 442; not {tuning!r}"
        )


def retune(sound: Mono, rate: int, tuning: float | None = None) -> Tuned:
    """Brings a recording to A = 440 Hz from `tuning`, which by default is estimated."""
    check_tuning(tuning)
    tuning = estimate_tuning(sound, rate) if tuning is None else float(tuning)
    return Tuned(sound if tuning == STANDARD else sound.stretched(tuning / STANDARD), tuning)


def tuning_remark(tuning: float) -> str:
    """What a line of summary ends with."""
    return "" if tuning == STANDARD else f"; A = {tuning:g} Hz"


def estimate_tuning(sound: Signal, rate: int) -> float:
    """The frequency of A, to a tenth of a hertz. It is 440 if it is near that, or if the sound follows no scale."""
    semitones, spreads, weights = _partials(sound, rate)
    if not len(weights) or np.average(spreads, weights=weights) > _WIDEST_CENTS:
        return STANDARD
    # Each key has one vote, however long it sounds: a drum or a hum repeats its partials, but not across a scale.
    keys = np.unique(np.rint(semitones), return_inverse=True)[1]
    phases = weights * np.exp(2j * np.pi * semitones)
    mass = np.bincount(keys, weights)
    votes = (np.bincount(keys, phases.real) + 1j * np.bincount(keys, phases.imag)) / np.sqrt(mass)
    agreement = abs(votes.sum())
    if agreement**2 < _LEAST_RAYLEIGH * (np.abs(votes) ** 2).sum():
        return STANDARD
    if agreement < _LEAST_COHERENCE * np.sqrt(mass).sum():
        return STANDARD
    cents = _SHARPEST_CENTS - (_SHARPEST_CENTS - 100 * np.angle(phases.sum()) / math.tau) % 100
    return STANDARD if abs(cents) < _IN_TUNE_CENTS else round(float(STANDARD * 2 ** (cents / 1200)), 1)


def _partials(sound: Signal, rate: int) -> tuple[Float[np.ndarray, " peaks"], ...]:
    """The partials in spectra from all over a recording: semitones from 440 Hz, widths in cents, and weights."""
    size = round(_WINDOW_SECONDS * rate)
    starts = np.linspace(0, max(len(sound) - size, 0), min(1 + 2 * len(sound) // size, _MOST_FRAMES))
    frames = np.stack([cut(sound, int(start), size) for start in starts])
    step = rate / (2 * size)
    spectra = np.abs(scipy.fft.rfft(frames / (np.abs(frames).max() or 1) * hann(size), 2 * size))
    db = 20 * np.log10(spectra[:, : int((_HERTZ[1] + _AROUND_HERTZ) / step)] + 1e-6)
    around, top = scipy.ndimage.uniform_filter1d(db, int(_AROUND_HERTZ / step)), db.max(1)
    floor = np.maximum(around + _PROMINENCE_DB, top[:, None] - _RANGE_DB)
    frame, at = np.nonzero((db > floor) & (db == scipy.ndimage.maximum_filter1d(db, 3)))
    inside = (at >= _HERTZ[0] / step) & (at < _HERTZ[1] / step)
    frame, at = frame[inside], at[inside]
    # Vibrato spreads a partial into a band whose peaks are at its edges. The pitch is the band's centre of mass.
    offsets = np.arange(-int(_BAND * at.max(initial=0)), int(_BAND * at.max(initial=0)) + 1)
    bands = spectra[frame[:, None], at[:, None] + offsets] * (np.abs(offsets) <= _BAND * at[:, None])
    highest = bands.max(1) <= spectra[frame, at]
    frame, at, bands = frame[highest], at[highest], bands[highest]
    power = ((bands / spectra[frame, at, None]) ** 2 - _BAND_FLOOR).clip(0)
    shift, square = (power @ offsets**order / power.sum(1) for order in (1, 2))
    spreads = 1200 * np.log2(1 + np.sqrt(np.abs(square - shift**2)) / at)
    # Loud partials count for more, as they are mostly low harmonics, which lie on the scale.
    weights = 10 ** ((db[frame, at] - top[frame]) / 40) * (db - floor)[frame, at].clip(1e-3, _PROMINENCE_DB)
    semitones = 12 * np.log2(step * (at + shift) / STANDARD)
    return semitones, spreads, weights / (1 + (spreads / _NARROW_CENTS) ** 2)
