"""A recording of a piano, denoised and then demixed."""

from typing import TYPE_CHECKING

import numpy as np

from jaxslots.audio import io
from jaxslots.audio.buffer import Buffer, Signal
from jaxslots.audio.chunking import apply_in_chunks
from jaxslots.audio.mono import read_mono
from jaxslots.models.batcher import Batcher, locked_property
from jaxslots.models.demix.dictionary import Dictionary
from jaxslots.music.transcription import Transcription
from jaxslots.training.task import Model

if TYPE_CHECKING:
    from jaxslots.models.demix.task import DemixTask


class DemixModel(Model):
    task: "DemixTask"

    def transcribe(self, audio: io.AudioLike | np.ndarray, sample_rate: int | None = None) -> Transcription:
        """Takes a path, `(samples, sample_rate)`, or samples and their rate as two arguments."""
        mono, dictionary = read_mono(io.with_rate(audio, sample_rate), self.task.rate), self._dictionary
        activations = dictionary._activations(self._denoised(mono.at_unit_power()))
        return Transcription(dictionary._notes(activations), mono.seconds)

    @locked_property
    def _dictionary(self) -> Dictionary:
        return Dictionary(self.task.front, self.task.templates, self.task.demixer)

    @locked_property
    def _denoiser(self) -> Batcher:
        return Batcher(lambda variables, sound: self.task.denoise(variables, sound)[0], self.variables)

    def _denoised(self, sound: Signal) -> Buffer:
        """As [time, bands]."""
        front, size = self.task.front, self.config.data.frames
        return apply_in_chunks(
            self._denoiser.map,
            sound,
            front.filters.shape[1:],
            size=size,
            margin=size // 8,
            hop=front.hop,
            overhang=front.overhang,
        )
