"""What a denoiser and a plain dictionary share: a spectrogram is decomposed into note spectra, and those into notes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.inference.activations import Activations, Budget
from jaxslots.inference.batcher import Batcher, locked_property
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.model import Variables
from jaxslots.inference.mono import read_mono
from jaxslots.io import audio as audio_io
from jaxslots.io.buffer import Signal
from jaxslots.models.architecture import NetworkModel
from jaxslots.models.demix.decoding import decode
from jaxslots.models.demix.decomposition import Demixer
from jaxslots.models.demix.spectra import FrontEnd, Spectrogram
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import KEYS
from jaxslots.music.transcription import Transcription, check_threshold

Templates = Float[np.ndarray, "kinds*keys bands"]
OnHost = tuple[Float[np.ndarray, "time bands"], Float[np.ndarray, "time keys"]]  # As `DemixOutputs`.


class DemixOutputs(NamedTuple):
    """What `apply` returns, as if the waveform had unit power. Frame i is centred on sample 512 i."""

    spectrogram: Float[Array, "*batch frames bands"]  # Magnitudes; from a denoiser, the canonical piano's.
    activations: Float[Array, "*batch frames 88"]  # Of each key from A0. With Adam they have no gradient.


def demix(
    demixer: Demixer, templates: Templates, spectrogram: Spectrogram
) -> Float[Array, "*batch time keys"]:
    """How strongly each key sounds, by all of its templates."""
    return demixer(jnp.asarray(templates), spectrogram).reshape(*spectrogram.shape[:-1], -1, KEYS).sum(-2)


class DemixingModel(NetworkModel):
    """A subclass sets `front` and `demixer`, and says what is decomposed into what."""

    front: FrontEnd
    demixer: Demixer
    instrument = 0
    chunk_frames, margin_frames = 256, 4
    frames_multiple = 1  # Of the lengths that it can take.

    @property
    def sample_rate(self) -> int:  # type: ignore[override]
        return self.front.rate

    def transcribe(
        self,
        audio: audio_io.AudioLike | np.ndarray,
        sample_rate: int | None = None,
        *,
        threshold: float | None = None,
    ) -> Transcription:
        """Takes a path, `(samples, sample_rate)`, or samples and their rate as two arguments.

        `threshold` is how far a key must rise to start a note, against the loudest key nearby: by default 0.15.
        """
        check_threshold(threshold)
        mono = read_mono(audio_io.with_rate(audio, sample_rate), self.front.rate)
        chunks = self._chunks(len(mono))
        example = functools.partial(chunks.example, mono.at_unit_power())
        results = Activations(self._batcher, example, len(chunks), Budget())
        notes = decode(chunks, results, self.front.frame_rate, threshold, self.instrument)
        return Transcription(notes, mono.seconds)

    def forward(self, variables: Variables, sound: Float[Array, "batch samples"]) -> DemixOutputs:
        hop, overhang, length = self.front.hop, self.front.overhang, sound.shape[1]
        sound *= jax.lax.rsqrt(jnp.mean(sound**2, 1, keepdims=True) + 1e-14)
        padded = jnp.pad(sound, ((0, 0), (overhang, overhang + -length % (hop * self.frames_multiple))))
        return jax.tree.map(lambda its: its[:, : -(-length // hop)], self._predict_chunk(variables, padded))

    def spectrogram_and_templates(
        self, variables: Variables, sound: Float[Array, "batch samples"]
    ) -> tuple[Spectrogram, Templates]:
        """From sound of unit power, with the front end's overhang."""
        raise NotImplementedError

    def for_scoring(self, sound: Signal) -> tuple[OnHost, NoteTable]:
        """The spectrogram and activations along a whole sound of unit power, and its notes."""
        chunks = self._chunks(len(sound))
        results = list(self._whole_batcher.map(chunks.examples(sound)))
        silence = np.zeros(self.front.filters.shape[1], np.float32), np.zeros(KEYS, np.float32)
        demixed = [its and its.activations for its in results]
        return chunks.join(results, silence), decode(chunks, demixed, self.front.frame_rate, None, 0)

    def _chunks(self, length: int) -> Chunks:
        front, margin = self.front, self.margin_frames
        return Chunks(length, self.chunk_frames, margin, front.hop, lead=margin, overhang=front.overhang)

    def _predict_chunk(self, variables: Variables, sound: Float[Array, "batch samples"]) -> DemixOutputs:
        spectrogram, templates = self.spectrogram_and_templates(variables, sound)
        return DemixOutputs(spectrogram, demix(self.demixer, templates, spectrogram))

    @locked_property
    def _batcher(self) -> Batcher:
        return Batcher(lambda *given: self._predict_chunk(*given).activations, self.weights, on_device=True)

    @locked_property
    def _whole_batcher(self) -> Batcher:
        return Batcher(self._predict_chunk, self.weights)
