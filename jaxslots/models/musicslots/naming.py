"""From slots to named notes."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxslots.models.musicslots.base import Slots
from jaxslots.music.bank import MEL, NoteBank
from jaxslots.music.names import NAMED_INSTRUMENTS, PIANO_PITCHES

_FAINTEST_DB = 25.0  # A slot this far under the loudest is background.
_COMPARED_DB = 50.0


@dataclasses.dataclass(frozen=True)
class Note:
    """One note of a chord."""

    pitch: int  # MIDI: 60 is middle C.
    instrument: str
    confidence: float  # From 0 to 1.


class Found(NamedTuple):
    """A note, with the number of the slot that holds it."""

    slot: int
    note: Note


def read_names(slots: Slots) -> list[Found]:
    """For one chord, from a model that was trained to name its slots."""
    assert (
        slots.choice is not None and slots.presence_logits is not None and slots.instrument_logits is not None
    )
    return [
        Found(
            slot,
            Note(
                PIANO_PITCHES[key],
                NAMED_INSTRUMENTS[slots.instrument_logits[key].argmax()],
                float(1 / (1 + np.exp(-slots.presence_logits[key]))),
            ),
        )
        for slot, key in enumerate(slots.choice)
        if slots.presence_logits[key] > 0
    ]


def nearest_names(slots: Float[np.ndarray, "slots freq time"], bank: NoteBank) -> list[Found]:
    """For a model that never saw a label: each loud slot takes the name of the bank's most similar note."""

    def shapes(db: Float[np.ndarray, "items freq time"]) -> Float[np.ndarray, "items cells"]:
        flat = db.reshape(len(db), -1)
        flat = np.maximum(flat - flat.max(1, keepdims=True), -_COMPARED_DB)
        flat -= flat.mean(1, keepdims=True)
        return flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-6)

    correlation = shapes(slots) @ shapes(np.asarray(jax.jit(MEL)(bank.waveforms))).T
    peaks = slots.max((1, 2))
    found: dict[int, Found] = {}
    for slot in np.argsort(-peaks):
        row = correlation[slot].argmax()
        if peaks[slot] > peaks.max() - _FAINTEST_DB and correlation[slot, row] > 0:
            note = Note(
                int(bank.pitch[row]),
                bank.instruments[bank.instrument[row]],
                min(float(correlation[slot, row]), 1.0),
            )
            found.setdefault(note.pitch, Found(int(slot), note))
    return list(found.values())
