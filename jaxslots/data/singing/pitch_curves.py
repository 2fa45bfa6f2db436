"""A voice's pitch curve, from a table of seconds and hertz or from its clean sound."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxslots.audio import pitch_tracking
from jaxslots.data import text_tables
from jaxslots.data.songs.song import PITCH_HOP, RATE
from jaxslots.errors import JaxslotsError
from jaxslots.music.names import hertz_pitch

Curve = Float[np.ndarray, " frames"]  # MIDI pitches, and 0 where there is none.

_HERTZ = (40, 2500)
_LONGEST_GAP_SECONDS = 0.05  # Some tables have rows only where the voice sings.


def curve_file(stem: Path) -> Path | None:
    """The table beside a stem: voice.f0.csv for voice.wav."""
    named = (stem.with_suffix(f".f0{suffix}") for suffix in (".csv", ".tsv", ".txt"))
    return next(filter(Path.is_file, named), None)


def read(path: Path, samples: int) -> Curve:
    """The curve of a stem of that length. Hertz of 0 or less, or an empty cell, mean that nothing is sung."""
    points = []
    for row in text_tables.rows(path):
        seconds, hertz = (text_tables.number(cell) for cell in [*row.cells, ""][:2])
        if seconds is not None:
            points.append((seconds, max(hertz or 0, 0)))
        elif points and not row.is_comment:
            raise JaxslotsError(f"{path}, line {row.line}: {row.cells[0]!r} is not a time in seconds")
    times, frequencies = np.reshape(points, (-1, 2)).T
    sung = frequencies[frequencies > 0]
    if not len(sung) or not _HERTZ[0] <= np.median(sung) <= _HERTZ[1]:
        raise JaxslotsError(f"{path}: its second column is not a voice's pitch in hertz")
    if (np.diff(times) < 0).any() or times[frequencies > 0][-1] > samples / RATE + 1:
        raise JaxslotsError(f"{path}: its first column is not rising seconds within the stem's length")
    return sample(times, _to_pitch(frequencies), np.arange(0, samples, PITCH_HOP) / RATE)


def track(voice: Float[np.ndarray, " samples"]) -> Curve:
    """The curve that YIN finds in a clean voice at RATE."""
    return _to_pitch(pitch_tracking.track(voice, RATE, PITCH_HOP))


def sample(times: Float[np.ndarray, " points"], pitches: Curve, at: Float[np.ndarray, " frames"]) -> Curve:
    """A curve at other times, in seconds. It is interpolated, except across a rest or a leap."""
    nearest = np.rint(np.interp(at, times, np.arange(len(times)))).astype(int)
    between = np.interp(at, times, pitches)
    curve = np.where(np.abs(between - pitches[nearest]) < 1, between, pitches[nearest])
    is_sung = (pitches[nearest] > 0) & (np.abs(times[nearest] - at) <= _LONGEST_GAP_SECONDS)
    return (curve * is_sung).astype(np.float32)


def _to_pitch(hertz: Float[np.ndarray, " frames"]) -> Curve:
    return np.where(hertz > 0, hertz_pitch(hertz.clip(1)), 0).astype(np.float32)
