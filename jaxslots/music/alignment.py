"""Measures how far a recording is out of step with the notes that it is said to hold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.dsp.spectrogram import power_stft
from jaxslots.io import audio as audio_io
from jaxslots.io.buffer import cut
from jaxslots.music.instruments import DRUMS
from jaxslots.music.names import pitch_hertz
from jaxslots.music.note_table import NoteTable

MOST_LAG_SECONDS = 10

_RATE, _HOP, _WINDOW = 8000, 80, 512
_FRAMES_A_SECOND = _RATE // _HOP
_STRETCH_SECONDS, _FEWEST_NOTES = 20, 8
_FLUX_SAMPLES = (_STRETCH_SECONDS + 2 * MOST_LAG_SECONDS + 1) * _RATE
_PARTIALS = (1, 2, 3)
_EARLY_SECONDS = 0.005  # By which the flux of compressed magnitudes peaks before an attack.
_CLEAR_PEAK = 2.2  # Of the best lag's score, against that of the same notes at wrong pitches.


class Lag(NamedTuple):
    """How far the sound is behind the notes at one place in a recording."""

    time: float  # Of the first note of the stretch that was measured.
    seconds: float | None  # By which the sound comes after the notes. None where they fit at no lag.


def lags(sound: Float[np.ndarray, " samples"], rate: int, notes: NoteTable) -> list[Lag]:
    """The lag at the start, the middle and the end of a mono recording, or at fewer places in a short one.

    It is the shift at which the notes' onsets best meet rises of energy at their own pitches. Drums are not used,
    and a stretch with too few notes gives nothing.
    """
    notes = notes[(notes["instrument"] != DRUMS) & (notes["onset"] < len(sound) / rate)]
    notes = notes[pitch_hertz(notes["pitch"]) < _RATE / 2.2]
    if not len(notes):
        return []
    first, last = notes["onset"].min(), notes["onset"].max()
    length = min(max((last - first) / 3, _STRETCH_SECONDS / 4), _STRETCH_SECONDS)
    count = int(np.clip((last - first) / length + 0.01, 1, 3))
    length = last - first if count == 1 else length
    found = []
    for start in np.linspace(first, last - length, count).tolist():
        inside = notes[(notes["onset"] >= start - 1e-6) & (notes["onset"] <= start + length + 1e-6)]
        if len(inside) >= _FEWEST_NOTES:
            found.append(Lag(start, _lag(sound, rate, inside)))
    return found


def _lag(sound: Float[np.ndarray, " samples"], rate: int, notes: NoteTable) -> float | None:
    start = notes["onset"].min() - MOST_LAG_SECONDS
    flux = _flux(sound, rate, start, notes["onset"].max() + MOST_LAG_SECONDS + 0.1)
    frames = np.rint((notes["onset"] - notes["onset"].min()) * _FRAMES_A_SECOND).astype(int)
    scores = _scores(flux, frames, notes["pitch"])
    shifts = np.arange(len(scores)) / _FRAMES_A_SECOND - MOST_LAG_SECONDS
    # Music that repeats itself fits at several lags, and then the smallest is the likeliest.
    best = int(np.argmax(scores * (1 - 0.1 * np.abs(shifts).clip(None, 1))))
    usual = np.percentile(scores, 90)
    if scores[best] <= _CLEAR_PEAK * usual:
        return None
    return float(shifts[best] + _EARLY_SECONDS)


def _flux(
    sound: Float[np.ndarray, " samples"], rate: int, start: float, stop: float
) -> Float[np.ndarray, "bins time"]:
    """How much each frequency rises in each frame from `start`."""
    first = round(start * rate)
    excerpt = audio_io.resample(sound[max(first, 0) : round(stop * rate)].astype(np.float32), rate, _RATE)
    before = round(max(-start, 0) * _RATE) + _WINDOW // 2 + _HOP
    return np.asarray(_rises(cut(excerpt, -before, _FLUX_SAMPLES)))


@jax.jit
def _rises(samples: Float[Array, " samples"]) -> Float[Array, "bins time"]:
    levels = jnp.sqrt(jnp.sqrt(power_stft(samples, _WINDOW, _HOP, centred=False)))
    return (levels[2:] - levels[:-2]).clip(0).T


def _scores(
    flux: Float[np.ndarray, "bins time"], frames: np.ndarray, pitches: np.ndarray
) -> Float[np.ndarray, " lags"]:
    """For each lag, the flux at the first partials of every note."""
    count = 2 * MOST_LAG_SECONDS * _FRAMES_A_SECOND + 1
    bins = np.rint(np.outer(pitch_hertz(pitches), _PARTIALS) * _WINDOW / _RATE).astype(int)
    scores = np.zeros(count)
    for frame, own in zip(frames, bins, strict=True):
        scores += flux[own[own < len(flux)], frame : frame + count].sum(0)
    return scores
