"""Notes, beats and chords as plain tones, to judge a result by ear. It needs no synthesiser."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxslots.music import harmony, note_table
from jaxslots.music.annotations import Beat, Span
from jaxslots.music.instruments import DRUMS
from jaxslots.music.names import pitch_hertz
from jaxslots.music.note_table import NoteTable

Sound = Float[np.ndarray, " samples"]

_PARTIALS = (1.0, 0.5, 0.25, 0.12)
_KICKS, _DRUM_SECONDS, _FIRST_CYMBAL = (35, 36), 0.15, 42
_LONGEST_SECONDS, _RAMP_SECONDS = 6.0, 0.004
_CLICK_SECONDS, _CLICK_PITCH = 0.04, 84


def notes(table: NoteTable, seconds: float, rate: int) -> Sound:
    """The first `seconds`. Every pitched instrument gets the same tone."""
    sound = np.zeros(round(seconds * rate), np.float32)
    times = np.arange(round(_LONGEST_SECONDS * rate), dtype=np.float32) / rate
    noise = np.random.default_rng(0).normal(0, 0.4, round(_DRUM_SECONDS * rate) + 1)
    for onset, offset, pitch, velocity, instrument in table[table["onset"] < seconds].tolist():
        length = _DRUM_SECONDS if instrument == DRUMS else offset - onset
        place = sound[max(round(onset * rate), 0) :][: min(round(length * rate), len(times))]
        time = times[: len(place)]
        if instrument != DRUMS:
            hertz = float(pitch_hertz(pitch))
            audible = [(k, level) for k, level in enumerate(_PARTIALS, 1) if k * hertz < rate / 2]
            wave = sum(level * np.sin(2 * np.pi * k * hertz * time) for k, level in audible) * np.exp(-time)
        elif pitch in _KICKS:
            wave = 2 * np.sin(2 * np.pi * 70 * time) * np.exp(-25 * time)
        else:
            wave = (np.diff(noise) / 2 if pitch >= _FIRST_CYMBAL else noise)[: len(time)] * np.exp(-30 * time)
        place += (velocity / 127) ** 2 * wave * (np.minimum(time, time[::-1]) / _RAMP_SECONDS).clip(None, 1)
    return sound


def clicks(beats: Iterable[Beat], seconds: float, rate: int) -> Sound:
    """Downbeats are a fifth higher."""
    times, positions = np.reshape(list(beats), (-1, 2)).T
    table = note_table.table(times, times + _CLICK_SECONDS, _CLICK_PITCH + 7 * (positions == 1))
    return notes(table, seconds, rate)


def triads(chords: Iterable[Span], seconds: float, rate: int) -> Sound:
    """In the octave over middle C."""
    tones = harmony.triad_tones()
    rows = [
        (start, end, 60 + tone)
        for start, end, label in chords
        if 0 <= (triad := harmony.triad_class(label)) < harmony.NONE
        for tone in np.flatnonzero(tones[triad])
    ]
    return notes(note_table.table(*np.array(rows).reshape(-1, 3).T), seconds, rate)


def over(recording: Sound, marks: Sound) -> Sound:
    """Their sum, with each at the same peak."""
    return recording / (np.abs(recording).max() or 1) + marks / (np.abs(marks).max() or 1)
