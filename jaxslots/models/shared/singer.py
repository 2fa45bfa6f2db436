"""What a `vocals` model has found in a recording. `band` takes its voice stem and its voice's notes from it."""

import dataclasses
from collections.abc import Callable
from typing import Protocol, runtime_checkable

from jaxslots.decoding.melody import Curve, melody_notes
from jaxslots.inference.activations import Budget
from jaxslots.inference.masking import Masks
from jaxslots.inference.mono import Mono
from jaxslots.io.buffer import Signal
from jaxslots.music.contours import Contour
from jaxslots.music.note_table import NoteTable

# A voice is reported only above this probability, as a false one would take notes and sound from an instrumental.
VOICE_THRESHOLD = 0.9


@dataclasses.dataclass(frozen=True)
class Singer:
    """The voice's mask and pitch in each frame of a recording.

    Attributes:
        probability: That the recording has a voice. It is a score from 0 to 1, and is not calibrated.
        masks: The voice's, which can be read any number of times.
        voice: Its samples, as the network heard them: at 16 kHz, in a recording of unit power.
        melody: Gives the pitch in MIDI numbers, with 0 where nothing is sung, and the voice's level in decibels.
    """

    probability: float
    masks: Masks
    voice: Signal
    melody: Callable[[], tuple[Curve, Curve]]

    @property
    def is_present(self) -> bool:
        return self.probability > VOICE_THRESHOLD

    def notes(self, tuning: float) -> tuple[NoteTable, list[Contour]]:
        """The sung notes, in a scale whose A is at `tuning` hertz, and how each bends."""
        return melody_notes(*self.melody(), self.masks.frame_rate, tuning)


@runtime_checkable
class FindsSingers(Protocol):
    """A loaded `vocals` model."""

    def find_singer(self, mono: Mono, budget: Budget | None = None) -> Singer:
        """Of a recording at 16 kHz. Masks that `budget` has no room for are computed again when they are read."""
