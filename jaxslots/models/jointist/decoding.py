"""From the instruments' piano rolls to their notes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.io.buffer import Signal, View, iter_blocks
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUMS
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import LOWEST, SECTION, Roll, detect_notes

_DRUM_SECONDS = 0.1
# Kicks, snares, closed hi-hats, crashes and rides.
_ALIKE_DRUMS = ((35, 36), (38, 40), (42, 44), (49, 57), (51, 59))
_JUDGED_FRAMES = 12  # The frames after an onset that decide the note's instrument.
_LEAST_CHANCE = 0.6  # That a note's likeliest instrument is credited with.


class InstrumentRolls(NamedTuple):
    """Each is [time, slots, keys]. What a network does not give is None."""

    onset: Signal
    frame: Signal
    velocity: Signal | None = None
    unison: Signal | None = None  # Of one slot: whether two instruments start the note.


def decode(
    rolls: InstrumentRolls,
    instruments: Sequence[int],
    rate: float,
    onset_threshold: float,
    frame_threshold: float,
) -> NoteTable:
    """The notes in rolls of `rate` frames a second. `instruments` has each slot's class.

    Where instruments compete, the pitched ones are decoded together, and each note is assigned to the likeliest.
    A unison goes to several.
    """
    together = [
        slot
        for slot, instrument in enumerate(instruments)
        if instrument != DRUMS and rolls.unison is not None
    ]
    tables = []
    if together:
        tables.append(
            _decode_together(rolls, together, np.array(instruments), rate, onset_threshold, frame_threshold)
        )
    for slot in sorted({*range(len(instruments))} - {*together}):
        onset = _sum(rolls.onset, [slot])
        velocity = None if rolls.velocity is None else _sum(rolls.velocity, [slot])
        if instruments[slot] == DRUMS:
            tables.append(_drums(onset, velocity, rate, onset_threshold))
        else:
            detected = detect_notes(onset, _sum(rolls.frame, [slot]), rate, onset_threshold, frame_threshold)
            tables.append(detected.notes(rate, velocity, instruments[slot]))
    return note_table.end_at_next_onset(note_table.join(tables))


def _sum(roll: Signal, slots: list[int]) -> View:
    return View(roll, lambda section: section[:, slots].sum(1))


def _drums(onset: Signal, velocity: Signal | None, rate: float, threshold: float) -> NoteTable:
    """Keys that sound alike are merged into the song's likelier one, so that a stroke split between them is found."""
    weights = np.sum([(section**2).sum(0) for section in iter_blocks(onset, SECTION)], 0)

    def merge(section: Roll) -> Roll:
        section = section.copy()
        for keys in (np.array(alike) - LOWEST for alike in _ALIKE_DRUMS):
            total = section[:, keys].sum(1)
            section[:, keys] = 0
            section[:, keys[weights[keys].argmax()]] = total
        return section

    merged = View(onset, merge)
    notes = detect_notes(merged, merged, rate, threshold, threshold).notes(rate, velocity, DRUMS)
    notes["offset"] = notes["onset"] + _DRUM_SECONDS
    return notes


def _decode_together(
    rolls: InstrumentRolls, slots: list[int], instruments: np.ndarray, rate: float, *thresholds: float
) -> NoteTable:
    """A note is found in the slots' sum, so that it is not lost when its instrument is in doubt.

    But one that is both faint and in doubt is dropped, since it is seldom right.
    """
    assert rolls.velocity is not None and rolls.unison is not None
    detected = detect_notes(_sum(rolls.onset, slots), _sum(rolls.frame, slots), rate, *thresholds)
    notes = detected.notes(rate, _sum(rolls.velocity, slots[:1]))

    def fractions(roll: Signal, steps: range, stop: np.ndarray | None = None) -> np.ndarray:
        values = detected.read(roll, steps, stop)[:, slots]
        return values / (values.sum(1, keepdims=True) + 1e-3)

    shares = 0.7 * fractions(rolls.onset, range(-1, 2))
    shares += 0.3 * fractions(rolls.frame, range(1, _JUDGED_FRAMES), detected.stop - 1)
    chances = _chances(shares / (shares.sum(1, keepdims=True) + 1e-6), detected.read(rolls.unison))
    rows, players = np.nonzero(detected.strength[:, None] * chances > thresholds[0])
    notes = notes[rows]
    notes["instrument"] = instruments[slots][players]
    return notes


def _chances(
    shares: Float[np.ndarray, "notes slots"], unison: Float[np.ndarray, "notes 1"]
) -> Float[np.ndarray, "notes slots"]:
    """The probability that each instrument plays a note. A unison's two are drawn by their shares, one after the other.

    Only the likeliest may play it alone, so that doubt never doubles a note.
    """
    odds = shares / (1 - shares + 1e-4)
    in_unison = unison * shares * (1 + odds.sum(1, keepdims=True) - odds)
    is_likeliest = shares.argmax(1)[:, None] == np.arange(shares.shape[1])
    return np.where(is_likeliest, np.maximum(in_unison + (1 - unison) * shares, _LEAST_CHANCE), in_unison)
