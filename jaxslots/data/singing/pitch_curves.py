"""A voice's pitch curve, from a table of seconds and pitches or from its clean sound."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxslots.data.singing import pitch_tracking
from jaxslots.data.songs.song import PITCH_HOP
from jaxslots.io import label_tables, text_tables
from jaxslots.io.audio import RATE
from jaxslots.music.names import hertz_pitch

Curve = Float[np.ndarray, " frames"]  # MIDI pitches, and 0 where there is none.

_HERTZ, _MIDI = (40, 2500), (28, 96)
_HIGHEST_MIDI_MEDIAN = 80  # Few sing lower than 80 Hz for long, or higher than note 80.
_LONGEST_GAP_SECONDS = 0.05  # Some tables have rows only where the voice sings.


def curve_file(stem: Path) -> Path | None:
    """The table beside a stem: voice.f0.csv for voice.wav."""
    named = (stem.with_suffix(f".f0{suffix}") for suffix in (".csv", ".tsv", ".txt"))
    return next(filter(Path.is_file, named), None)


def read(path: Path, samples: int) -> Curve:
    """The curve of a stem of that length, in hertz or MIDI numbers. 0 or less, or an empty cell, is a rest."""
    table = label_tables.read(path)
    columns = [column for column in table.columns if column.is_numeric]
    if len(columns) > 2 and columns[0].counts_rows:
        del columns[0]
    time = table.named("start") or next(iter(columns), None)
    pitch = next((column for column in columns if column is not time), None)
    if not time or not pitch or not (pitch.values > 0).any():
        raise table.error("its second column is not a voice's pitch")
    times, values = table.times(time, "a time"), np.nan_to_num(pitch.values).clip(0)
    usual, words = np.median(values[values > 0]), {*text_tables.words(pitch.name)}
    is_midi = bool(words & {"midi", "semitones"}) or (
        usual < _HIGHEST_MIDI_MEDIAN and not words & {"hz", "frequency"}
    )
    lowest, highest = _MIDI if is_midi else _HERTZ
    if not lowest <= usual <= highest:
        raise table.error("its second column is not a voice's pitch in hertz or MIDI numbers")
    if (np.diff(times) < 0).any() or times[values > 0][-1] > samples / RATE + 1:
        raise table.error("its first column is not rising seconds within the stem's length")
    pitches = values.astype(np.float32) if is_midi else _to_pitch(values)
    return sample(times, pitches, np.arange(0, samples, PITCH_HOP) / RATE)


def track(voice: Float[np.ndarray, " samples"]) -> Curve:
    """The curve that YIN finds in a clean voice at RATE."""
    return _to_pitch(pitch_tracking.track(voice, RATE, PITCH_HOP))


def at_rate(curve: Curve, rate: int) -> Curve:
    """The curve of a sound at RATE, for the same sound at `rate`."""
    times = np.arange(len(curve)) * PITCH_HOP / RATE
    return sample(times, curve, np.arange(0, times[-1] + PITCH_HOP / RATE, PITCH_HOP / rate))


def sample(times: Float[np.ndarray, " points"], pitches: Curve, at: Float[np.ndarray, " frames"]) -> Curve:
    """A curve at other times, in seconds. It is interpolated, except across a rest or a leap."""
    nearest = np.rint(np.interp(at, times, np.arange(len(times)))).astype(int)
    between = np.interp(at, times, pitches)
    curve = np.where(np.abs(between - pitches[nearest]) < 1, between, pitches[nearest])
    is_sung = (pitches[nearest] > 0) & (np.abs(times[nearest] - at) <= _LONGEST_GAP_SECONDS)
    return (curve * is_sung).astype(np.float32)


def _to_pitch(hertz: Float[np.ndarray, " frames"]) -> Curve:
    return np.where(hertz > 0, hertz_pitch(hertz.clip(1)), 0).astype(np.float32)
