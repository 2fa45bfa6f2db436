"""What the peaks of the spectrum say about each frame. Nothing here is learned, so it holds for any kind of sound."""

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Float, Shaped

from jaxslots.data.annotated.annotated_crops import AnalysisFormat
from jaxslots.dsp.spectrogram import hann
from jaxslots.io.buffer import cut
from jaxslots.music.tuning import STANDARD

FRAME = np.dtype(
    [
        ("chroma", "f4", 12),  # The magnitude of each pitch class.
        ("bass", "i1"),  # The pitch class of the lowest strong partial, or -1.
        ("total", "f4"),  # The magnitude of all partials.
        ("held", "f4"),  # Of those that keep their pitch.
        ("hum", "f4"),  # Of those that keep it at a multiple of the mains frequency.
        ("silent", "?"),
    ]
)
Partials = Shaped[np.ndarray, " time"]  # Of dtype FRAME.

_WINDOW_SECONDS, _HIGHEST_HERTZ, _AROUND_BINS = 0.256, 2350, 31
_NOTES, _FRAMES_AT_ONCE = 100, 16  # No partial is as high as that note.
# Over the spectrum around: of any partial, and of one that may be held.
_PEAK_NEPERS, _CLEAR_NEPERS = 0.5, 1.0
_CHROMA_PITCHES, _BASS_PITCHES = (36, 83), (28, 59)  # C2 to B5, and E1 to B3.
_BASS_SHARE = 0.3  # Of the strongest partial in the bass.
_LOWEST_HELD, _STEPS = 40, 6  # A held partial moves by at most one of so many steps to a semitone.
_MAINS_HERTZ, _MAINS_TOLERANCE = (50, 60), 0.004


def measure(sound: Float[np.ndarray, " samples"], form: AnalysisFormat, stretch: float) -> Partials:
    """Of one chunk, whose frequencies are `stretch` times lower than the recording's. `silent` is left unset."""
    count = form.frames // form.harmony_stride
    frame, hertz, magnitude, prominence = _peaks(sound, form)
    pitch = 69 + 12 * np.log2(hertz / STANDARD)
    note = np.rint(pitch).astype(int)
    found = np.zeros(count, FRAME)

    # Neither what the background adds to a partial counts, nor one that lies between two notes.
    weight = magnitude * -np.expm1(_PEAK_NEPERS - prominence) * np.cos(np.pi * (pitch - note)) ** 2
    by_note = _summed(frame, note, weight, count, _NOTES)
    found["chroma"] = by_note[:, _CHROMA_PITCHES[0] : _CHROMA_PITCHES[1] + 1].reshape(count, -1, 12).sum(1)
    low = by_note[:, _BASS_PITCHES[0] : _BASS_PITCHES[1] + 1]
    strong = low > _BASS_SHARE * low.max(1, keepdims=True)
    found["bass"] = np.where(strong.any(1), (_BASS_PITCHES[0] + strong.argmax(1)) % 12, -1)

    magnitude = magnitude * (pitch > _LOWEST_HELD)
    clear, step = magnitude * (prominence > _CLEAR_NEPERS), np.rint(pitch * _STEPS).astype(int)
    lag = round(_WINDOW_SECONDS * form.rate / (form.hop * form.harmony_stride))
    by_step = _summed(frame, step, clear, count + lag, _NOTES * _STEPS)
    later = np.max([by_step[frame + lag, (step + move).clip(0)] for move in (-1, 0, 1)], 0)
    held = np.minimum(clear, 2 * later)
    multiples = hertz * stretch / np.array(_MAINS_HERTZ)[:, None]
    on_mains = np.abs(multiples - np.rint(multiples)) < _MAINS_TOLERANCE * multiples
    found["hum"] = np.max([np.bincount(frame, held * its, count) for its in on_mains], 0)
    found["total"], found["held"] = np.bincount(frame, magnitude, count), np.bincount(frame, held, count)
    return found


def _peaks(sound: Float[np.ndarray, " samples"], form: AnalysisFormat) -> tuple[np.ndarray, ...]:
    """Each peak's frame, frequency, magnitude, and nepers over the spectrum around it."""
    size, hop = round(_WINDOW_SECONDS * form.rate), form.hop * form.harmony_stride
    padded = cut(sound, (hop - form.hop - size) // 2, len(sound) - hop + size)
    frames = np.lib.stride_tricks.sliding_window_view(padded, size)[::hop]
    blocks, window = np.array_split(frames, len(frames) // _FRAMES_AT_ONCE + 1), hann(size)
    highest = round(_HIGHEST_HERTZ * _WINDOW_SECONDS)
    levels = np.concatenate(
        [np.log(np.abs(scipy.fft.rfft(its * window)[:, :highest]) + 1e-5) for its in blocks]
    )
    prominence = (levels - scipy.ndimage.uniform_filter1d(levels, _AROUND_BINS))[:, 1:-1]
    below, level, above = levels[:, :-2], levels[:, 1:-1], levels[:, 2:]
    at = np.nonzero((level > below) & (level >= above) & (prominence > _PEAK_NEPERS))
    rise, fall = level[at] - below[at], level[at] - above[at]
    bins = at[1] + 1 + (rise - fall) / (rise + fall) / 2  # The top of a parabola.
    return at[0], bins / _WINDOW_SECONDS, np.exp(level[at]), prominence[at]


def _summed(
    frame: np.ndarray, column: np.ndarray, values: np.ndarray, frames: int, columns: int
) -> Float[np.ndarray, "frames columns"]:
    """Peaks below the first column are added to it."""
    return np.bincount(frame * columns + column.clip(0), values, frames * columns).reshape(frames, columns)
