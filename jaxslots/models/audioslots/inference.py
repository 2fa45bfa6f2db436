"""A recording into its voices, with a trained model."""

import functools
import numbers
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxslots.audio.chunking import Samples, Sources, cut
from jaxslots.data.songs.song import RATE
from jaxslots.errors import JaxslotsError
from jaxslots.inference.batcher import Batcher, locked_property, prefetch
from jaxslots.inference.separation import Separation
from jaxslots.inference.stems import RESIDUAL, Stems, gather
from jaxslots.io import audio as audio_io
from jaxslots.io import progress
from jaxslots.io.buffer import Buffer, iter_blocks
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.audioslots import networks, permutation, settings
from jaxslots.models.audioslots.base import AudioSlotsNetwork, Predictions, binary
from jaxslots.models.audioslots.speakers import Speakers

SPEAKERS = tuple(f"speaker_{number + 1}" for number in range(settings.MOST_SOURCES))

_MOST_SPEAKERS = 12  # The work of telling them apart grows with the fourth power of their number.
_NO_SPEECH = 1e-3  # A chunk of which the denoiser leaves less of the power is all noise.
_TREBLE = 0.75  # The masks above this share of the band stand in for everything higher.
_LEVELS = (1e-4, 1.0)  # Of a chunk's peak. One outside them is scaled, lest its powers leave float32.


class SeparatedChunk(NamedTuple):
    """One chunk's voices and masks, in the order that continues the chunk before."""

    voices: Sources
    masks: np.ndarray | None
    final: Sources  # What the stitcher gives back, with the residual.


class _Submitted(NamedTuple):
    """A chunk that the network has been given. For one without speech, only `chunk` and `length` are set."""

    chunk: Samples  # Filled up to its full size.
    length: int  # Before it was filled.
    offset: Float[np.ndarray, " channels"] | float = 0.0
    gain: np.float32 | float = 1.0
    resampled: Samples | None = None  # At the network's rate, without the offset and with the gain.
    predictions: Future[Predictions] | None = None
    speech: Float[np.ndarray, "time bins"] | None = None  # The denoiser's mask, if there is one.


class SpeechModel(NetworkModel):
    """A trained AudioSlots model, such as the shipped `speech`."""

    network: AudioSlotsNetwork

    def separate(
        self,
        audio: audio_io.AudioLike | np.ndarray,
        sample_rate: int | None = None,
        *,
        speakers: int | None = None,
    ) -> Separation:
        """The stems "speaker_1", "speaker_2" and "residual". They have the input's shape and rate, and sum to it.

        Takes a path, `(samples, sample_rate)`, or samples and their rate as two arguments. `speakers` is how many
        people talk, at most two at a time, and gives each a stem. Without it, there are one or two. The result's
        `turns` say who speaks when.
        """
        source = audio_io.with_rate(audio, sample_rate)
        return gather(self.stems(source, speakers=speakers), source)

    def require_blind(self) -> None:
        """Raises unless the model can separate a mixture without being given its true voices."""
        if self.config.model.autoencoder:
            raise JaxslotsError(
                "this model is shown the true voices (model.autoencoder), so it can only be evaluated"
            )

    @property
    def most_speakers(self) -> int:
        """How many people the model can tell apart in one recording."""
        return _MOST_SPEAKERS if self.config.model.speaker_width else self.config.data.sources

    def check_speakers(self, speakers: int | None) -> None:
        """Raises unless the model can give so many speakers a stem each."""
        if speakers is None:
            return
        if not self.config.model.speaker_width and speakers != self.most_speakers:
            raise JaxslotsError(
                f"this model always gives {self.most_speakers} speakers; for another number, train "
                "audioslots:speakers with it as init_from"
            )
        if not isinstance(speakers, numbers.Integral) or not 1 <= speakers <= self.most_speakers:
            raise JaxslotsError(
                f"the number of speakers must be a whole number from 1 to {self.most_speakers}, not {speakers!r}"
            )

    def stems(self, source: audio_io.AudioLike, *, speakers: int | None = None) -> Stems:
        """As `separate`, a block at a time, in constant memory."""
        self.require_blind()
        self.check_speakers(speakers)
        recording = audio_io.spool(source)
        shape = recording.shape
        seconds = progress.bar(
            iter_blocks(recording.samples, shape.rate), "separating", -(-shape.length // shape.rate)
        )
        return self.by_speaker(self._stitched(seconds, shape.rate), shape, speakers)

    def by_speaker(
        self, blocks: Iterator[Sources], shape: audio_io.Shape, speakers: int | None = None
    ) -> Stems:
        """From blocks of the stitched slots and the residual. Without speaker networks, a slot is a speaker."""
        names = SPEAKERS[: speakers or self.config.data.sources]
        if self._speakers is None:
            return Stems([*names, RESIDUAL], shape, blocks)
        sources = Buffer((3, shape.channels), (block.swapaxes(0, 1) for block in blocks))
        return self._speakers.stems(sources, shape, names, counted=speakers is not None)

    @property
    def chunk_samples(self) -> int:
        """The length, at 16 kHz, of the chunks that a recording is separated in."""
        wanted = round(self.config.eval.window_seconds * RATE) or networks.crop_samples(
            self.config, self.network
        )
        return self.network.crop_samples(wanted)

    @property
    def carries_slots(self) -> bool:
        """Whether a chunk starts from the slots of the one before, which the network must have learned."""
        return self.config.eval.carry and self.config.data.windows > 1

    def make_stitcher(self, rate: int, stitching: str = "overlap") -> permutation.Stitcher:
        """For one recording at this sample rate. The paper's "oracle" stitching joins chunks that do not overlap."""
        size = round(self.chunk_samples * rate / RATE)
        apart = stitching == "oracle" and self.config.model.design == "paper"
        return permutation.Stitcher(size, 0 if apart else int(size * self.config.eval.overlap))

    def _stitched(self, blocks: Iterable[Samples], rate: int) -> Iterator[Sources]:
        stitcher = self.make_stitcher(rate)
        for chunk in self.separate_chunks(blocks, rate, stitcher):
            yield chunk.final
        yield stitcher.tail

    def separate_chunks(
        self, blocks: Iterable[Samples], rate: int, stitcher: permutation.Stitcher
    ) -> Iterator[SeparatedChunk]:
        """Chunk by chunk, with the voices in the order that continues the last."""
        slots = self._first_slots
        # Each chunk is submitted with the slots of that moment. A model that carries them on has to finish one
        # chunk before it submits the next, so its batches are filled only from other recordings.
        ahead = 0 if self.carries_slots else self._batcher.in_flight
        submitted = (
            self._submit(stitcher.pad(chunk), len(chunk), rate, slots) for chunk in stitcher.split(blocks)
        )
        for chunk in prefetch(submitted, ahead):
            sources = self._sources(chunk, rate)[:, : chunk.length]
            order, masks = stitcher.order(sources[:-1]), None
            if chunk.predictions is not None:
                masks = np.asarray(chunk.predictions.result().masks)[order]
                if self.carries_slots:
                    slots = np.asarray(chunk.predictions.result().slots)[order]
            sources = sources[[*order, -1]]
            yield SeparatedChunk(sources[:-1], masks, stitcher.add(sources))

    def _submit(
        self, chunk: Samples, length: int, rate: int, slots: Float[np.ndarray, "slots dim"]
    ) -> _Submitted:
        offset = chunk.mean(0, dtype=np.float64).astype(np.float32)
        sound = chunk - offset
        if (peak := float(np.abs(sound).max())) <= max(1e-6 * float(np.abs(offset).max()), 1e-30):
            return _Submitted(chunk, length)
        gain = np.float32(np.clip(peak, *_LEVELS) / peak)
        resampled = cut(audio_io.resample(sound * gain, rate, RATE), 0, self.chunk_samples)
        mono, speech = audio_io.Audio(resampled, RATE).mono(RATE), None
        if self._speakers is not None:
            noisy, (mono, speech) = mono, self._speakers.denoiser.submit(mono).result()
            if mono.var() < _NO_SPEECH * noisy.var():
                return _Submitted(chunk, length)
        return _Submitted(chunk, length, offset, gain, resampled, self._batcher.submit(mono, slots), speech)

    def _sources(self, submitted: _Submitted, rate: int) -> Sources:
        """The voices, and last the chunk's noise and its offset from zero."""
        chunk, _, offset, gain, resampled, predictions, speech = submitted
        sources = np.zeros((self.config.data.sources + 1, *chunk.shape), np.float32)
        if predictions is None or resampled is None:
            sources[-1] = chunk
            return sources
        voices, treble = self._masker.submit(predictions.result().masks, resampled.T, speech).result()
        for source, voice in zip(sources, voices.transpose(1, 2, 0), strict=False):
            source[:] = cut(audio_io.resample(np.ascontiguousarray(voice), RATE, rate), 0, len(source)) / gain
        rest = chunk - offset - sources.sum(0)
        frames = np.arange(len(chunk)) * RATE / rate / self.network.hop
        for source, shares in zip(sources, treble, strict=False):
            source += rest * np.interp(frames, np.arange(len(shares)), shares).astype(np.float32)[:, None]
        sources[-1] = offset if speech is None else chunk - sources.sum(0)
        return sources

    @locked_property
    def _first_slots(self) -> Float[np.ndarray, "slots dim"]:
        first = functools.partial(self.network.apply, batch=1, method="first_slots")
        return np.asarray(jax.jit(first)(self.variables))[0]

    @locked_property
    def _speakers(self) -> Speakers | None:
        if not self.config.model.speaker_width:
            return None
        return Speakers(
            networks.make_speaker_networks(self.config), networks.speaker_variables(self.variables)
        )

    @locked_property
    def _batcher(self) -> Batcher:
        """From a chunk of mixture and the slots so far, masks and new slots."""
        return Batcher(self.network.apply, self.variables)

    @locked_property
    def _masker(self) -> Batcher:
        """Applies a chunk's masks to each of its channels. Also gives each voice's share of the treble."""

        def apply(
            masks: Inexact[Array, "slots time bins"],
            channels: Float[Array, "channels samples"],
            speech: Float[Array, "time bins"] | None,
        ) -> tuple[Float[Array, "channels slots samples"], Float[Array, "slots time"]]:
            masks = binary(masks) if self.config.eval.mask == "binary" else masks
            lowest = int(_TREBLE * masks.shape[-1])
            treble = jnp.maximum(masks[..., lowest:].real.mean(-1), 1e-6)
            treble /= treble.sum(0)
            if speech is not None:
                masks, treble = masks * speech, treble * speech[:, lowest:].mean(-1)
            return self.network.masked(masks, channels), treble

        return Batcher(jax.vmap(apply))


AUDIOSLOTS = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, SpeechModel
)
