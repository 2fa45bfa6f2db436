"""From a line-up's piano rolls to its notes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxslots.audio.buffer import Signal, View, iter_blocks
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUMS
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import LOWEST, SECTION, Roll, find_strikes

_DRUM_SECONDS = 0.1
_ALIKE_DRUMS = (
    (35, 36),
    (38, 40),
    (42, 44),
    (49, 57),
    (51, 59),
)  # Kicks, snares, closed hi-hats, crashes and rides.
_JUDGED_FRAMES = 12  # How much of a note, after its onset, says whose it is.
_SECOND_SHARE = 0.15  # What a second instrument needs of a note that sounds unison.


class InstrumentRolls(NamedTuple):
    """Each is [time, slots, keys]. What a network does not give is None."""

    onset: Signal
    frame: Signal
    velocity: Signal | None = None
    unison: Signal | None = None  # Of one slot: whether two instruments start the note.


def decode(
    rolls: InstrumentRolls, lineup: Sequence[int], rate: float, onset_threshold: float, frame_threshold: float
) -> NoteTable:
    """Pitched slots that have shared out their notes are decoded together."""
    together = [slot for slot, its in enumerate(lineup) if its != DRUMS and rolls.unison is not None]
    tables = (
        [_shared(rolls, together, np.array(lineup), rate, onset_threshold, frame_threshold)]
        if together
        else []
    )
    for slot in sorted({*range(len(lineup))} - {*together}):
        onset = _sum(rolls.onset, [slot])
        velocity = None if rolls.velocity is None else _sum(rolls.velocity, [slot])
        if lineup[slot] == DRUMS:
            tables.append(_drums(onset, velocity, rate, onset_threshold))
        else:
            strikes = find_strikes(onset, _sum(rolls.frame, [slot]), rate, onset_threshold, frame_threshold)
            tables.append(strikes.notes(rate, velocity, lineup[slot]))
    return note_table.end_at_next_strike(note_table.join(tables))


def _sum(roll: Signal, slots: list[int]) -> View:
    return View(roll, lambda section: section[:, slots].sum(1))


def _drums(onset: Signal, velocity: Signal | None, rate: float, threshold: float) -> NoteTable:
    """A stroke is not lost to doubt between keys that sound alike: a song's likelier one gets what both are given."""
    weights = np.sum([(section**2).sum(0) for section in iter_blocks(onset, SECTION)], 0)

    def merge(section: Roll) -> Roll:
        section = section.copy()
        for keys in (np.array(alike) - LOWEST for alike in _ALIKE_DRUMS):
            total = section[:, keys].sum(1)
            section[:, keys] = 0
            section[:, keys[weights[keys].argmax()]] = total
        return section

    merged = View(onset, merge)
    notes = find_strikes(merged, merged, rate, threshold, threshold).notes(rate, velocity, DRUMS)
    notes["offset"] = notes["onset"] + _DRUM_SECONDS
    return notes


def _shared(
    rolls: InstrumentRolls, slots: list[int], lineup: np.ndarray, rate: float, *thresholds: float
) -> NoteTable:
    """A note is found in the slots' sum, so that it is not lost when its instrument is in doubt."""
    assert rolls.velocity is not None and rolls.unison is not None
    strikes = find_strikes(_sum(rolls.onset, slots), _sum(rolls.frame, slots), rate, *thresholds)
    notes = strikes.notes(rate, _sum(rolls.velocity, slots[:1]))

    def claims(roll: Signal, steps: range, stop: np.ndarray | None = None) -> np.ndarray:
        values = strikes.read(roll, steps, stop)[:, slots]
        return values / (values.sum(1, keepdims=True) + 1e-3)

    shares = 0.7 * claims(rolls.onset, range(-1, 2))
    shares += 0.3 * claims(rolls.frame, range(1, _JUDGED_FRAMES), strikes.stop - 1)
    ranking = np.argsort(-shares, 1)
    notes["instrument"] = lineup[slots][ranking[:, 0]]
    if len(slots) == 1:
        return notes
    doubles = notes.copy()
    doubles["instrument"] = lineup[slots][ranking[:, 1]]
    second = np.take_along_axis(shares, ranking[:, 1:2], 1)[:, 0]
    return note_table.join(
        [notes, doubles[(strikes.read(rolls.unison)[:, 0] > 0.5) & (second > _SECOND_SHARE)]]
    )
