"""The frequency of a recording's A, and the recording as it would sound at A = 440 Hz, which the networks know."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.dsp.partials import find_partials
from jaxslots.inference.mono import Mono
from jaxslots.inference.programs import Program, fetch
from jaxslots.io.buffer import Signal, cut, iter_blocks
from jaxslots.music.tuning import STANDARD, check_tuning

_WINDOW_SECONDS = 0.256  # Longer than a cycle of vibrato.
_MOST_FRAMES, _FRAMES_AT_ONCE = 400, 50
_NARROW_CENTS = 15  # A wider band counts for less, as it may be two notes.
# Where most are wider, all is vibrato, and its turning points would be taken for the scale.
_WIDEST_CENTS = 32
# Without a common tuning, the Rayleigh statistic exceeds x with a probability of exp(-x).
_LEAST_RAYLEIGH, _LEAST_COHERENCE = 8.0, 0.33
_IN_TUNE_CENTS = 8
# A tuning is known only up to a semitone. More ensembles play sharp of 440 Hz than flat.
_SHARPEST_CENTS = 57

_find_partials = Program(find_partials, compile_quickly=True)


class Tuned(NamedTuple):
    """A recording that was slowed down or sped up until its A, which was at `tuning` hertz, is at 440."""

    sound: Mono
    tuning: float

    @property
    def stretch(self) -> float:
        """Times in `sound` are so many times the recording's, and its frequencies so many times lower."""
        return self.tuning / STANDARD


def retune(sound: Mono, rate: int, tuning: float | None = None) -> Tuned:
    """Brings a recording to A = 440 Hz from `tuning`, which by default is estimated."""
    check_tuning(tuning)
    tuning = estimate_tuning(sound, rate) if tuning is None else float(tuning)
    return Tuned(sound if tuning == STANDARD else sound.stretched(tuning / STANDARD), tuning)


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
    frames /= np.abs(frames).max() or 1
    blocks = (cut(block, 0, _FRAMES_AT_ONCE) for block in iter_blocks(frames, _FRAMES_AT_ONCE))
    found = np.concatenate(fetch([_find_partials(block, rate=rate) for block in blocks]), 1)
    hertz, widths, weights = found[:, found[2] > 0].astype(np.float64)
    return 12 * np.log2(hertz / STANDARD), widths, weights / (1 + (widths / _NARROW_CENTS) ** 2)
