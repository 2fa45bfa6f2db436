"""From a line-up's piano rolls to its notes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxslots.models.jointist.design import Heard
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUMS
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import LOWEST, Roll, find_strikes

_DRUM_SECONDS = 0.1
_ALIKE_DRUMS = (
    (35, 36),
    (38, 40),
    (42, 44),
    (49, 57),
    (51, 59),
)  # Kicks, snares, closed hi-hats, crashes and rides.
_JUDGED_FRAMES = 12  # How much of a note, after its onset, says whose it is.
_SECOND_SHARE = 0.15  # What a second instrument needs of a note that sounds doubled.


def decode(
    heard: Heard, lineup: Sequence[int], rate: float, onset_threshold: float, frame_threshold: float
) -> NoteTable:
    """The rolls are [slots, time, keys]. Pitched slots that have shared out their notes are decoded together."""
    rolls: Any = heard
    together = [slot for slot, its in enumerate(lineup) if its != DRUMS and heard.doubled is not None]
    tables = (
        [_shared(rolls, together, np.array(lineup), rate, onset_threshold, frame_threshold)]
        if together
        else []
    )
    for slot in sorted({*range(len(lineup))} - {*together}):
        velocity = None if heard.velocity is None else rolls.velocity[slot]
        if lineup[slot] == DRUMS:
            tables.append(_drums(rolls.onset[slot], velocity, rate, onset_threshold))
        else:
            strikes = find_strikes(
                rolls.onset[slot], rolls.frame[slot], rate, onset_threshold, frame_threshold
            )
            tables.append(strikes.notes(rate, velocity, lineup[slot]))
    return note_table.end_at_next_strike(note_table.join(tables))


def _drums(onset: Roll, velocity: Roll | None, rate: float, threshold: float) -> NoteTable:
    """A stroke is not lost to doubt between keys that sound alike: a song's likelier one gets what both are given."""
    onset = onset.copy()
    for keys in (np.array(alike) - LOWEST for alike in _ALIKE_DRUMS):
        total, likeliest = onset[:, keys].sum(1), keys[(onset[:, keys] ** 2).sum(0).argmax()]
        onset[:, keys] = 0
        onset[:, likeliest] = total
    notes = find_strikes(onset, onset, rate, threshold, threshold).notes(rate, velocity, DRUMS)
    notes["offset"] = notes["onset"] + _DRUM_SECONDS
    return notes


def _shared(rolls: Any, slots: list[int], lineup: np.ndarray, rate: float, *thresholds: float) -> NoteTable:
    """A note is found in the slots' sum, so that it is not lost when its instrument is in doubt."""
    onset, frame = (
        roll.sum(0, where=np.isin(range(len(roll)), slots)[:, None, None])
        for roll in (rolls.onset, rolls.frame)
    )
    strikes = find_strikes(onset, frame, rate, *thresholds)
    notes = strikes.notes(rate, rolls.velocity[slots[0]])

    def claims(roll: np.ndarray, steps: range, stop: np.ndarray) -> np.ndarray:
        times = strikes.frame[:, None] + steps
        values = roll[:, times.clip(0, len(onset) - 1), strikes.key[:, None]].take(slots, 0) * (
            times < stop[:, None]
        )
        return values.sum(2).T / (values.sum((0, 2))[:, None] + 1e-3)

    shares = 0.7 * claims(rolls.onset, range(-1, 2), strikes.frame + 2)
    shares += 0.3 * claims(rolls.frame, range(1, _JUDGED_FRAMES), strikes.stop - 1)
    ranking = np.argsort(-shares, 1)
    notes["instrument"] = lineup[slots][ranking[:, 0]]
    if len(slots) == 1:
        return notes
    doubles = notes.copy()
    doubles["instrument"] = lineup[slots][ranking[:, 1]]
    second = np.take_along_axis(shares, ranking[:, 1:2], 1)[:, 0]
    return note_table.join(
        [notes, doubles[(rolls.doubled[0, strikes.frame, strikes.key] > 0.5) & (second > _SECOND_SHARE)]]
    )
