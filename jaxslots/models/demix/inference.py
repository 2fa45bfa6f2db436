"""A recording of a piano, denoised and then demixed."""

import numpy as np

from jaxslots.audio.chunking import apply_in_chunks
from jaxslots.inference.batcher import Batcher, locked_property
from jaxslots.inference.mono import read_mono
from jaxslots.io import audio as audio_io
from jaxslots.io.buffer import Buffer, Signal
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.demix import networks, settings
from jaxslots.models.demix.dictionary import Dictionary, Templates
from jaxslots.models.demix.spectra import FrontEnd
from jaxslots.music.transcription import Transcription, check_threshold


class DemixModel(NetworkModel):
    """A trained denoiser, with the dictionary of the canonical piano that its output is decomposed against."""

    def transcribe(
        self,
        audio: audio_io.AudioLike | np.ndarray,
        sample_rate: int | None = None,
        *,
        threshold: float | None = None,
    ) -> Transcription:
        """The notes of a path, `(samples, sample_rate)`, or samples and their rate as two arguments.

        `threshold` is that of `Dictionary.transcribe`.
        """
        check_threshold(threshold)
        mono = read_mono(audio_io.with_rate(audio, sample_rate), self.front.rate)
        activations = self.dictionary.activations(self.denoise(mono.at_unit_power()))
        return Transcription(self.dictionary.decode(activations, threshold), mono.seconds)

    def denoise(self, sound: Signal) -> Buffer:
        """From samples at the front end's rate and unit power to the canonical piano's [time, bands]."""
        front, size = self.front, self.config.data.frames
        return apply_in_chunks(
            self._batcher.map,
            sound,
            front.filters.shape[1:],
            size=size,
            margin=size // 8,
            hop=front.hop,
            overhang=front.overhang,
        )

    @property
    def front(self) -> FrontEnd:
        """The spectrogram that this model works on."""
        return networks.front_end(self.config)

    @locked_property
    def templates(self) -> Templates:
        """The canonical piano's note spectra."""
        return networks.canonical_templates(self.config)

    @locked_property
    def dictionary(self) -> Dictionary:
        """Finds notes in a denoised spectrogram."""
        return Dictionary(self.front, self.templates, networks.make_demixer(self.config))

    @locked_property
    def _batcher(self) -> Batcher:
        return Batcher(
            lambda variables, sound: networks.denoise(self.network, variables, sound)[0], self.variables
        )


DEMIX = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, DemixModel
)
