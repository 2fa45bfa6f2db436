"""What a `vocals` model has found in a recording. `band` takes its voice stem and its voice's notes from it."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Complex, Float

from jaxslots.audio.masking import Parts, bands_to_bins, frames_to_times, masked_blocks, with_remainder
from jaxslots.audio.mono import Mono
from jaxslots.io import audio as audio_io
from jaxslots.io.buffer import Signal
from jaxslots.music.contours import Contour
from jaxslots.music.melody import melody_notes
from jaxslots.music.note_table import NoteTable

# A voice is reported only above this probability, as a false one would take notes and sound from an instrumental.
VOICE_THRESHOLD = 0.9


@dataclasses.dataclass(frozen=True)
class Singer:
    """The voice's mask and pitch in each frame of a recording.

    Attributes:
        probability: That the recording has a voice. It is a score from 0 to 1, and is not calibrated.
        masks: [time, 2, bands], the real and the imaginary part.
        pitch: MIDI numbers, and 0 where nothing is sung.
        level: The voice's, in decibels.
    """

    probability: float
    masks: Signal
    band_hertz: Float[np.ndarray, " bands"]
    pitch: Float[np.ndarray, " time"]
    level: Float[np.ndarray, " time"]
    window_seconds: float
    hop_seconds: float

    @property
    def is_present(self) -> bool:
        return self.probability > VOICE_THRESHOLD

    def notes(self, tuning: float) -> tuple[NoteTable, list[Contour]]:
        """The sung notes, in a scale whose A is at `tuning` hertz, and how each bends."""
        return melody_notes(self.pitch, self.level, 1 / self.hop_seconds, tuning)

    def split(self, recording: audio_io.Recording) -> Iterator[Parts]:
        """The voice and the backing, which sum to the recording, block by block."""
        to_bins = functools.cache(functools.partial(bands_to_bins, self.band_hertz))

        def masks(hertz: np.ndarray, seconds: np.ndarray) -> Complex[np.ndarray, "1 bins time"]:
            places = (seconds / self.hop_seconds).clip(0, len(self.masks) - 1)
            first = int(places[0])
            nearby = self.masks[first : int(places[-1]) + 2].swapaxes(0, 1)
            real, imaginary = frames_to_times(nearby, places - first) @ to_bins(len(hertz), hertz[-1])
            return (real + 1j * imaginary).T[None]

        voice = masked_blocks(
            recording.centred()[0], masks, self.window_seconds, self.hop_seconds, spatial=True
        )
        return with_remainder(recording, voice)


@runtime_checkable
class FindsSingers(Protocol):
    """A loaded `vocals` model."""

    def find_singer(self, mono: Mono) -> Singer:
        """Of a recording at 16 kHz."""
