"""What a `vocals` model has found in a recording. `band` takes its voice stem and its voice's notes from it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxslots.decoding.melody import Curve, melody_notes
from jaxslots.inference.masking import Masks
from jaxslots.inference.mono import Mono
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import Buffer, Signal, iter_blocks
from jaxslots.music.contours import Contour
from jaxslots.music.note_table import NoteTable

# A voice is reported only above this probability, as a false one would take notes and sound from an instrumental.
VOICE_THRESHOLD = 0.9
# Backing with less of the voice's power is what the separation left of it. A network would turn it up, and
# find instruments in it.
_LEAST_BACKING = 0.01
_BLOCK = 3 * RATE // 2


@dataclasses.dataclass(frozen=True)
class Singer:
    """The voice's mask and pitch in each frame of a recording.

    Attributes:
        probability: That the recording has a voice. It is a score from 0 to 1, and is not calibrated.
        masks: The voice's, which can be read once.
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

    def backing(self, mono: Mono) -> Mono:
        """The recording without the singer. It is silent where the singer is alone."""
        backing, blocks = Buffer(), (iter_blocks(its, _BLOCK) for its in (mono.at_unit_power(), self.voice))
        for mixture, voice in zip(*blocks, strict=True):
            is_alone = np.square(mixture - voice).sum() < _LEAST_BACKING * np.square(voice).sum()
            backing.append((mixture - voice) * np.float32(0 if is_alone else mono.rms))
        return Mono(backing, 0.0, mono.seconds, 0.0)
