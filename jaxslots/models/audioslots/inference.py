"""A recording into its voices, with a trained model."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.devices.batchwise import varying_with
from jaxslots.dsp.spectrogram import istft
from jaxslots.errors import JaxslotsError
from jaxslots.inference.batcher import Batcher, locked_property
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.masking import split
from jaxslots.inference.model import Variables
from jaxslots.inference.mono import read_mono
from jaxslots.inference.programs import Program
from jaxslots.inference.separation import Separation
from jaxslots.inference.stems import Stems, gather
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import Signal
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.audioslots import microphones, networks, settings, speakers, stitching
from jaxslots.models.audioslots.base import AudioSlotsNetwork, Slots, binary
from jaxslots.models.audioslots.diarization import MOST_SPEAKERS
from jaxslots.models.audioslots.speakers import Speakers, Stretch
from jaxslots.models.audioslots.stitching import Carry, Layout, Masked

_NO_SPEECH = 1e-3  # A chunk of which the denoiser leaves less of the power is all noise.
_LEVELS = (1e-3, 1.0)  # Of the peak. A recording outside them is scaled, lest its powers leave float32.
_SILENT, _DITHER = 1e-9, 1e-6  # The peak of a silent chunk, and of the noise that `apply` adds against it.


class SpeechOutputs(NamedTuple):
    """What `apply` returns. A slot holds one voice at a time, but not one person throughout."""

    voices: Float[Array, "batch slots samples 1"]
    residual: Float[Array, "batch samples 1"]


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
        """A stem for each person, from "speaker_1", and "residual". They have the input's shape, and sum to it.

        Takes a path, `(samples, sample_rate)`, or samples and their rate as two arguments. `speakers` is how many
        people talk, which the model otherwise finds. The result's `turns` say who speaks when.
        """
        source = audio_io.with_rate(audio, sample_rate)
        return gather(self.stems(source, speakers=speakers), source)

    def stems(self, source: audio_io.AudioLike, *, speakers: int | None = None) -> Stems:
        """As `separate`, a block at a time, in bounded memory."""
        self._require_blind()
        self._check_speakers(speakers)
        recording = audio_io.spool(source)
        if self.speakers and (stems := microphones.stems(self.speakers, recording, speakers)):
            return stems
        mono = read_mono(recording, RATE)
        sound = mono.at_peak(np.clip(mono.peak, *_LEVELS))
        stretches, stitched = self.layout.stretches(len(sound)), self._stitched(sound)
        if self.speakers:
            return self.speakers.stems(recording, stretches, stitched, speakers)
        return self.slot_stems(recording, stretches, (masked for masked, _ in stitched))

    def slot_stems(
        self, recording: audio_io.Recording, stretches: Chunks, stitched: Iterable[Masked]
    ) -> Stems:
        """Without speaker networks, a slot is a speaker."""
        count, hertz = self.layout.slots, np.fft.rfftfreq(self.network.fft_size, 1 / RATE)
        masks = speakers.masks_at(hertz, stretches, (its.masks for its in stitched), count)
        return Stems(speakers.names(count), recording.shape, split(recording, masks))

    def forward(self, variables: Variables, sound: Float[Array, "batch samples"]) -> SpeechOutputs:
        self._require_blind()
        layout, (batch, length) = self.layout, sound.shape
        if self.config.model.design == "fast":  # It takes a short sound whole.
            whole = self.network.crop_samples(length + 2 * layout.hop)
            layout = dataclasses.replace(layout, samples=min(whole, layout.samples))
        centred = sound - sound.mean(1, keepdims=True)
        peak = jax.lax.stop_gradient(jnp.abs(centred).max(1, keepdims=True)).clip(1e-15)
        level = peak.clip(*_LEVELS)
        # In digital silence, phases and normalised levels have no finite gradient.
        scaled = level * (
            centred / peak + _DITHER * jax.random.uniform(jax.random.key(0), (length,), minval=-1)
        )
        starts = np.array(layout.starts(length))[:, None]

        def step(state: tuple[Slots, Carry], given: Any) -> tuple[Any, Masked]:
            (slots, carry), (start, weight) = state, given
            chunk = scaled[:, start + jnp.arange(layout.samples) % (length - start)]
            masked, later = self._separate_chunk(variables, chunk, slots)
            carry, done = jax.vmap(stitching.add_chunk, (0, 0, None))(carry, masked, weight)
            return (later if self.carries_slots else slots, carry), done

        slots = self.network.apply(variables, batch, method="first_slots")
        carry = jax.tree.map(lambda its: jnp.broadcast_to(its, (batch, *its.shape)), layout.first_carry())
        weights = np.where(starts[:, 0], stitching.MIDDLE, stitching.FIRST)
        (_, carry), done = jax.lax.scan(step, varying_with(sound, (slots, carry)), (starts, weights))
        masks = jnp.concatenate([*jnp.unstack(done.masks), carry.tail.masks], -2)
        spectrum = self.network.spectrum(jnp.pad(centred, ((0, 0), (0, layout.hop))))[
            :, None, : masks.shape[2]
        ]
        voices = istft(masks[:, :, : spectrum.shape[2]] * spectrum, layout.hop, length)[..., None]
        return SpeechOutputs(voices, sound[..., None] - voices.sum(1))

    @property
    def most_speakers(self) -> int:
        """How many people the model can tell apart in one recording."""
        return MOST_SPEAKERS if self.config.model.speaker_width else self.config.data.sources

    @property
    def layout(self) -> Layout:
        """Of the chunks, at 16 kHz, that a recording is separated in."""
        config, network = self.config, self.network
        wanted = round(config.eval.window_seconds * RATE) or networks.crop_samples(config, network)
        bins = network.fft_size // 2 + 1
        return Layout(network.crop_samples(wanted), config.eval.overlap, network.hop, bins, network.sources)

    @property
    def carries_slots(self) -> bool:
        """Whether a chunk starts from the slots of the one before, which the network must have learned."""
        return self.config.eval.carry and self.config.data.windows > 1

    @locked_property
    def speakers(self) -> Speakers | None:
        return Speakers(self.config, self.weights) if self.config.model.speaker_width else None

    def separate_chunks(
        self, sounds: Iterable[Float[np.ndarray, " samples"]], slots: Array | None = None
    ) -> Iterator[tuple[Masked, Float[Array, "slots dim"]]]:
        """A model that carries its slots must finish a chunk before the next, so other recordings fill its batches."""
        slots = self._first_slots(self.weights.on_device()) if slots is None else slots
        if self.carries_slots:
            for sound in sounds:
                masked, slots = self._batcher.submit(sound, slots).result()
                yield masked, slots
        else:
            yield from ((masked, slots) for masked, _ in self._batcher.map((its, slots) for its in sounds))

    def _stitched(
        self, sound: Signal, first: int = 0, slots: Array | None = None, carry: Carry | None = None
    ) -> Iterator[Stretch]:
        layout = self.layout

        def chunks() -> Iterator[Masked]:
            nonlocal slots
            sounds = (layout.read(sound, start) for start in layout.starts(len(sound))[first:])
            for masked, slots in self.separate_chunks(sounds, slots):  # noqa: B007, B020
                yield masked

        for number, (after, masked) in enumerate(stitching.stitch(layout, chunks(), carry), first + 1):
            yield masked, functools.partial(self._stitched, sound, number, slots, after)

    def _separate_chunk(
        self, variables: Variables, sound: Float[Array, "batch samples"], slots: Slots
    ) -> tuple[Masked, Slots]:
        sound -= sound.mean(1, keepdims=True)
        spectrum, is_heard = self.network.spectrum(sound), jnp.abs(sound).max(1) > _SILENT
        speech = jnp.ones(spectrum.shape)
        if self.config.model.speaker_width:
            noisy, speech = sound, speakers.speech_mask(self.config, variables, spectrum)
            sound = istft(speech * spectrum, self.network.hop, sound.shape[1])
            is_heard &= sound.var(1) > _NO_SPEECH * noisy.var(1)
        later: Any
        masks, later = self.network.apply(variables, sound, slots)
        masks = (binary(masks) if self.config.eval.mask == "binary" else masks) * speech[:, None]
        masks = jnp.where(is_heard[:, None, None, None], masks, 0).astype(spectrum.dtype)
        return Masked(spectrum, masks), jnp.where(is_heard[:, None, None], later, slots)

    @locked_property
    def _first_slots(self) -> Program:
        return Program(lambda variables: self.network.apply(variables, 1, method="first_slots")[0])

    @locked_property
    def _batcher(self) -> Batcher:
        return Batcher(self._separate_chunk, self.weights, on_device=True)

    def _require_blind(self) -> None:
        if self.config.model.autoencoder:
            raise JaxslotsError(
                "this model is shown the true voices (model.autoencoder), so it can only be evaluated"
            )

    def _check_speakers(self, count: int | None) -> None:
        if count is None:
            return
        if not self.config.model.speaker_width and count != self.most_speakers:
            raise JaxslotsError(
                f"this model always gives {self.most_speakers} speakers; for another number, train "
                "audioslots:speakers with it as init_from"
            )
        if not isinstance(count, numbers.Integral) or not 1 <= count <= self.most_speakers:
            raise JaxslotsError(
                f"the number of speakers must be a whole number from 1 to {self.most_speakers}, not {count!r}"
            )


AUDIOSLOTS = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, SpeechModel
)
