"""Measures how far a recording is out of step with the notes that it is said to hold."""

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
_FLUX_SECONDS = _STRETCH_SECONDS + 2 * MOST_LAG_SECONDS + 1
_PARTIALS = (1, 2, 3)
_EARLY_SECONDS = 0.005  # By which the flux of compressed magnitudes peaks before an attack.
_CLEAR_PEAK = 2.2  # Of the best lag's score, against that of the same notes at wrong pitches.


def lags(
    sound: Float[np.ndarray, " samples"], rate: int, notes: NoteTable
) -> list[tuple[float, float | None]]:
    """The start, middle and end of a mono recording, or fewer places in a short one, each with the seconds by which
    the sound comes after the notes there, or None where they fit at no lag.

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
            found.append((start, _lag(sound, rate, inside)))
    return found


def _lag(sound: Float[np.ndarray, " samples"], rate: int, notes: NoteTable) -> float | None:
    start = round((notes["onset"].min() - MOST_LAG_SECONDS) * rate) - (_WINDOW // 2 + _HOP) * rate // _RATE
    excerpt = audio_io.resample(cut(sound, start, _FLUX_SECONDS * rate).astype(np.float32), rate, _RATE)
    flux, count = np.asarray(_rises(excerpt)), 2 * MOST_LAG_SECONDS * _FRAMES_A_SECOND + 1
    frames = np.rint((notes["onset"] - notes["onset"].min()) * _FRAMES_A_SECOND).astype(int)
    bins = np.rint(np.outer(pitch_hertz(notes["pitch"]), _PARTIALS) * _WINDOW / _RATE).astype(int)
    scores = np.zeros(count)
    for frame, own in zip(frames, bins, strict=True):
        scores += flux[own[own < len(flux)], frame : frame + count].sum(0)
    shifts = np.arange(len(scores)) / _FRAMES_A_SECOND - MOST_LAG_SECONDS
    # Music that repeats itself fits at several lags, and then the smallest is the likeliest.
    best = int(np.argmax(scores * (1 - 0.1 * np.abs(shifts).clip(None, 1))))
    is_clear = scores[best] > _CLEAR_PEAK * np.percentile(scores, 90)
    return float(shifts[best] + _EARLY_SECONDS) if is_clear else None


@jax.jit
def _rises(samples: Float[Array, " samples"]) -> Float[Array, "bins time"]:
    """How much each frequency rises in each frame."""
    levels = jnp.sqrt(jnp.sqrt(power_stft(samples, _WINDOW, _HOP, centred=False)))
    return (levels[2:] - levels[:-2]).clip(0).T
