"""From the pitch curve of one voice to its notes."""

import itertools

import numpy as np
from jaxtyping import Float, Int

from jaxslots.decoding.paths import runs, true_runs, viterbi
from jaxslots.music import note_table
from jaxslots.music.contours import Contour
from jaxslots.music.instruments import VOICE
from jaxslots.music.note_table import NoteTable
from jaxslots.music.tuning import STANDARD

Curve = Float[np.ndarray, " time"]

_GAP_SECONDS = 0.035  # A shorter silence is a slip of the pitch tracker.
_SHORTEST_PHRASE_SECONDS, _SHORTEST_NOTE_SECONDS = 0.06, 0.09
# A frame costs its squared distance from the key, up to _FAR. A change of key costs _CHANGE, in square semitones
# times seconds, which is more than following a slow vibrato of a semitone each way would save.
_FAR, _CHANGE = 2.0, 0.07
_GLIDE_SECONDS, _HELD_SECONDS, _HELD_SEMITONES = 0.16, 0.06, 0.9
_CYCLE_SECONDS, _WIDEST_SWING = 0.22, 2.2
_DIP_DB, _DIP_SECONDS = 6.0, 0.1
_LOUD_VELOCITY, _DB_PER_DECADE = 105, 40  # General MIDI's level goes with the square of the velocity.


def melody_notes(
    pitch: Curve, level: Curve, rate: float, tuning: float = STANDARD
) -> tuple[NoteTable, list[Contour]]:
    """The notes of a voice, and the contour of each.

    `pitch` has MIDI numbers (69 is 440 Hz), and 0 where nothing is sung. `level` is in dB, against anything.
    Frame `i` is at `i / rate` seconds. The keys are those of a scale whose A is at `tuning` hertz.
    """
    voiced = pitch > 0
    notes, contours = [], []
    if voiced.any():
        frames = np.arange(len(pitch))
        pitch = np.interp(frames, frames[voiced], pitch[voiced]) - 12 * np.log2(tuning / STANDARD)
        level = np.maximum(level, level.max() - 120)
        loud = np.percentile(level[voiced], 95)
    for phrase in true_runs(voiced, _GAP_SECONDS * rate, _SHORTEST_PHRASE_SECONDS * rate):
        syllables = [phrase.start, *(phrase.start + dip for dip in _dips(level[phrase], rate)), phrase.stop]
        for start, stop in itertools.pairwise(syllables):
            for begin, end, key in held_keys(pitch[start:stop], rate):
                span = slice(start + begin, start + end)
                onset, offset = max(span.start - 0.5, 0) / rate, (span.stop - 0.5) / rate
                velocity = _LOUD_VELOCITY * 10 ** ((level[span].max() - loud) / _DB_PER_DECADE)
                notes.append((onset, offset, key, min(max(round(velocity), 1), 127), VOICE))
                contours.append(Contour(VOICE, key, frames[span] / rate, pitch[span] - key))
    return np.array(notes, note_table.NOTE), contours


def _dips(level: Curve, rate: float) -> list[int]:
    """The frames at which a new syllable starts: the level is lowest there, and well under that on both sides."""
    reach, shortest = max(round(_DIP_SECONDS * rate), 1), _SHORTEST_NOTE_SECONDS * rate
    around = np.lib.stride_tricks.sliding_window_view(np.pad(level, reach, "edge"), 2 * reach + 1)
    depth = np.minimum(around[:, :reach].max(1), around[:, -reach:].max(1)) - level
    dips = np.flatnonzero((around.argmin(1) == reach) & (depth >= _DIP_DB))
    return dips[(dips >= shortest) & (dips <= len(level) - shortest)].tolist()


def held_keys(pitch: Curve, rate: float) -> list[tuple[int, int, int]]:
    """The first frame, the stop and the key of each note of a syllable."""
    path = _cheapest_keys(pitch, rate)
    edges = [0, *(run.stop for run in runs(path))]
    # At either end of a syllable, half a cycle of vibrato takes one change of key, not two, and so pays.
    if len(edges) > 2 and _is_swing(pitch[: edges[1]], pitch[edges[1] :], rate):
        path[: edges[1]] = path[edges[1]]
        del edges[1]
    if len(edges) > 2 and _is_swing(pitch[edges[-2] :], pitch[: edges[-2]][::-1], rate):
        del edges[-2]
    spans = list(itertools.pairwise(edges))
    held = [(start, stop) for start, stop in spans if _is_held(pitch[start:stop], rate)]
    held = held or [max(spans, key=lambda span: span[1] - span[0])]
    # A scoop or a slide belongs to the note that it leads to, and a fall at the end to the last.
    notes: list[tuple[int, int, int]] = []
    for start, stop in [*held[:-1], (held[-1][0], len(path))]:
        key, begin = int(path[start]), notes[-1][1] if notes else 0
        if notes and notes[-1][2] == key:
            begin = notes.pop()[0]
        notes.append((begin, stop, key))
    return notes


def _is_swing(short: Curve, following: Curve, rate: float) -> bool:
    """Whether a short stretch is part of a vibrato: the pitch leaves it, and is back within a cycle."""
    cycle = following[: round(_CYCLE_SECONDS * rate)] - np.median(short)
    away = np.abs(cycle).argmax()
    returns = abs(cycle[away]) < _WIDEST_SWING and (cycle[away:] * cycle[away] < 0).any()
    return len(short) < _GLIDE_SECONDS * rate and bool(returns)


def _is_held(pitch: Curve, rate: float) -> bool:
    """Whether a stretch is a note of its own, and not the way to one."""
    if not _SHORTEST_NOTE_SECONDS <= len(pitch) / rate < _GLIDE_SECONDS:
        return len(pitch) / rate >= _GLIDE_SECONDS
    windows = np.lib.stride_tricks.sliding_window_view(pitch, max(round(_HELD_SECONDS * rate), 1))
    return bool(np.ptp(windows, axis=1).min() < _HELD_SEMITONES)


def _cheapest_keys(pitch: Curve, rate: float) -> Int[np.ndarray, " time"]:
    """A key for each frame, by Viterbi."""
    keys = np.arange(np.floor(pitch.min()), np.ceil(pitch.max()) + 1).clip(0, 127)
    return keys[viterbi(-np.minimum((pitch[:, None] - keys) ** 2, _FAR) / rate, _CHANGE)].astype(int)
