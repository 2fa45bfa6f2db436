"""From slots to named notes."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxslots.dsp.spectrogram import floor_db
from jaxslots.models.musicslots.base import Slots
from jaxslots.music.names import PIANO_PITCHES
from jaxslots.nn.products import exact

_FAINTEST_DB = 25.0  # A slot this far under the loudest is background.
_COMPARED_DB = 50.0
_LOUD_DB = 20.0  # A slot's cells within so much of its peak.
_DOUBT = 0.04  # In correlation, under that of the best slot.


@dataclasses.dataclass(frozen=True)
class Note:
    """One note of a chord."""

    pitch: int  # MIDI: 60 is middle C.
    instrument: str
    confidence: float  # From 0 to 1.


class Names(NamedTuple):
    """What each slot of one chord holds."""

    is_note: Bool[Array, " slots"]
    pitch: Int[Array, " slots"]
    instrument: Int[Array, " slots"]
    confidence: Float[Array, " slots"]

    def notes(self, instruments: Sequence[str]) -> dict[int, Note]:
        """By slot, from low to high. On the host."""
        return {
            slot: Note(
                int(self.pitch[slot]), instruments[int(self.instrument[slot])], float(self.confidence[slot])
            )
            for slot in np.argsort(self.pitch).tolist()
            if self.is_note[slot]
        }


class KnownNotes(NamedTuple):
    """The notes of a bank, to compare slots with."""

    shapes: Float[Array, "notes cells"]
    pitch: Int[Array, " notes"]
    instrument: Int[Array, " notes"]


def read_names(slots: Slots) -> Names:
    """For one chord, from a model that was trained to name its slots."""
    keys = slots.choice
    assert keys is not None and slots.presence_logits is not None and slots.instrument_logits is not None
    presence, instrument = slots.presence_logits[keys], slots.instrument_logits[keys].argmax(1)
    return Names(presence > 0, PIANO_PITCHES[0] + keys, instrument, jax.nn.sigmoid(presence))


def nearest_names(slots: Float[Array, "slots freq time"], known: KnownNotes) -> Names:
    """For a model that never saw a label: each loud slot takes the name of the bank's most similar note.

    Of several slots with one pitch, the loudest counts. A spare slot often draws some partials of another's note, and
    is named an octave off. So a slot that is unlike its note must be the loudest in most of its own loud cells.
    """
    correlations, peaks = exact(shapes(slots), known.shapes.T), slots.max((1, 2))
    rows, confidence = correlations.argmax(1), correlations.max(1).clip(0, 1)
    pitch, is_note = known.pitch[rows], (peaks > peaks.max() - _FAINTEST_DB) & (confidence > 0)
    loudest = jnp.where((pitch[:, None] == pitch) & is_note, peaks, -jnp.inf).argmax(1)
    is_note &= loudest == jnp.arange(len(slots))
    leads = (slots >= slots.max(0)).mean((1, 2), where=slots > peaks[:, None, None] - _LOUD_DB)
    is_note &= (confidence > confidence.max() - _DOUBT) | (leads >= 0.5)
    return Names(is_note, pitch, known.instrument[rows], confidence)


def shapes(db: Float[Array, "items freq time"]) -> Float[Array, "items cells"]:
    """The product of two is the correlation of their spectrograms' loud parts."""
    flat = floor_db(db, _COMPARED_DB).reshape(len(db), -1)
    flat -= flat.max(1, keepdims=True)
    flat -= flat.mean(1, keepdims=True)
    return flat / jnp.maximum(jnp.linalg.norm(flat, axis=1, keepdims=True), 1e-6)
