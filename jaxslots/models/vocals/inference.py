"""A song into its voice and its backing, and the voice into notes, with a trained model."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxslots.decoding.melody import Curve
from jaxslots.dsp.spectrogram import abs2, istft, to_db
from jaxslots.inference.activations import Activations, Budget
from jaxslots.inference.batcher import Batcher, locked_property
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.masking import Masks, split
from jaxslots.inference.model import Variables
from jaxslots.inference.mono import Mono, read_mono
from jaxslots.inference.programs import fetch
from jaxslots.inference.separation import Separation
from jaxslots.inference.stems import Stems, gather
from jaxslots.inference.tuning import estimate_tuning
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import Buffer
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.shared.singer import VOICE_THRESHOLD, Singer
from jaxslots.models.vocals import networks, settings, tokens
from jaxslots.models.vocals.tokens import FFT_SIZE, HOP
from jaxslots.music.transcription import Transcription, check_threshold
from jaxslots.music.tuning import check_tuning
from jaxslots.nn.patches import FRAMES

STEMS = ("voice", "backing")

_MARGIN = 1 / 14  # Of a chunk, on each side.
# A frame is surely sung if it is voiced with this probability, and the voice has this share of its power.
_SURELY_VOICED, _AUDIBLE_SHARE = 0.9, 0.1
_PRESENCE_SECONDS = 30
_NEAR_SECONDS, _NEAR_SEMITONES, _TRANSPOSITION = 0.2, 4, 9


class VocalsOutputs(NamedTuple):
    """What `apply` returns. Frame i is centred on sample 256 i."""

    voice: Float[Array, "batch samples 1"]
    backing: Float[Array, "batch samples 1"]
    pitch: Float[Array, "batch frames"]  # In MIDI numbers.
    voicing: Float[Array, "batch frames"]  # The probability that there is a pitch.


class _Curves(NamedTuple):
    pitch: Float[Array, "*batch frames"]
    voicing: Float[Array, "*batch frames"]
    level: Float[Array, "*batch frames"]  # The voice's, in decibels.
    is_sung: Bool[Array, "*batch frames"]


class _Chunk(NamedTuple):
    mask: Complex[Array, "*batch 1 frames rows"]
    voice: Float[Array, "*batch frames hop"]
    curves: _Curves


_SILENCE = _Curves._make([*np.array([0, 0, -100], np.float32), np.False_])


class VocalsModel(NetworkModel):
    """A trained model of the singing voice, such as the shipped `vocals`.

    `separate` and `transcribe` take a path, `(samples, sample_rate)`, or those as two arguments. Both take it that
    there is a voice, whereas `band` first decides whether there is one.
    """

    def separate(self, audio: audio_io.AudioLike | np.ndarray, sample_rate: int | None = None) -> Separation:
        """The stems "voice" and "backing". They have the input's shape and rate, and sum to it."""
        source = audio_io.with_rate(audio, sample_rate)
        return gather(self.stems(source), source)

    def stems(self, source: audio_io.AudioLike) -> Stems:
        """As `separate`, a block at a time, in constant memory."""
        recording = audio_io.spool(source)
        masks = _masks(*self._predict(read_mono(recording, RATE), None))
        return Stems(list(STEMS), recording.shape, split(recording, masks))

    def transcribe(
        self,
        audio: audio_io.AudioLike | np.ndarray,
        sample_rate: int | None = None,
        *,
        tuning: float | None = None,
        threshold: float | None = None,
    ) -> Transcription:
        """The sung notes. `tuning` is the frequency of the song's A in hertz, which is otherwise estimated.

        `threshold` replaces `eval.voicing_threshold`: with a higher one, less counts as sung.
        """
        check_threshold(threshold)
        mono = read_mono(audio_io.with_rate(audio, sample_rate), RATE)
        check_tuning(tuning)
        tuning = tuning or estimate_tuning(mono, RATE)
        notes, contours = self.find_singer(mono, voicing_threshold=threshold).notes(tuning)
        return Transcription(notes, mono.seconds, tuning=tuning, contours=contours)

    def forward(self, variables: Variables, sound: Float[Array, "batch samples"]) -> VocalsOutputs:
        length, frames = sound.shape[1], -(-sound.shape[1] // HOP)
        centred = sound - sound.mean(1, keepdims=True)
        _, voice, curves = self._predict_chunk(
            variables, jnp.pad(centred, ((0, 0), (0, -length % (FRAMES * HOP))))
        )
        voice = voice.reshape(len(sound), -1, 1)[:, :length]
        return VocalsOutputs(
            voice, sound[..., None] - voice, curves.pitch[:, :frames], curves.voicing[:, :frames]
        )

    def find_singer(
        self, mono: Mono, budget: Budget | None = None, voicing_threshold: float | None = None
    ) -> Singer:
        """Of a recording at 16 kHz. Masks that `budget` has no room for are computed again when they are read."""
        (chunks, predictions), voice = self._predict(mono, budget), Buffer()

        def fetched() -> Iterator[_Curves | None]:
            for number, chunk in enumerate(predictions):
                samples = np.zeros((chunks.size, HOP)) if chunk is None else fetch(chunk.voice)
                voice.append(samples[chunks.kept_slice(number)].ravel()[: len(mono) - len(voice)])
                yield chunk and fetch(chunk.curves)

        curves = chunks.join(fetched(), _SILENCE)
        probability = 1 - (1 - VOICE_THRESHOLD) ** (
            _presence(curves.is_sung) / self.config.eval.presence_threshold
        )
        threshold = voicing_threshold or self.config.eval.voicing_threshold
        melody = functools.partial(self._melody, mono, curves, threshold)
        return Singer(probability, _masks(chunks, predictions), voice, melody)

    def _melody(self, mono: Mono, curves: _Curves, threshold: float) -> tuple[Curve, Curve]:
        """A singer who comes near an end of the network's range, or is not heard at all, is transposed into it too."""
        pitch, level = curves.pitch * (curves.voicing > threshold), curves.level
        sung, least = curves.pitch[curves.is_sung], _NEAR_SECONDS * RATE / HOP
        for end, outwards in ((tokens.PITCHES[0], -1), (tokens.PITCHES[-1], 1)):
            if len(sung) >= least > np.sum(outwards * (end - sung) < _NEAR_SEMITONES):
                continue
            stretch = 2 ** (outwards * _TRANSPOSITION / 12)
            chunks, predictions = self._predict(mono.stretched(stretch), None)
            moved = chunks.join((its and fetch(its.curves) for its in predictions), _SILENCE)
            frames = np.rint(np.arange(len(pitch)) * stretch).astype(int).clip(0, chunks.frames - 1)
            other = moved.pitch[frames] + outwards * _TRANSPOSITION
            inwards = np.where(pitch > 0, 1, _NEAR_SEMITONES)  # Near the end, it also fills the gaps.
            is_beyond = (moved.voicing[frames] > threshold) & (outwards * (end - other) < inwards)
            pitch, level = np.where(is_beyond, [other, moved.level[frames]], [pitch, level])
        return np.asarray(pitch), np.asarray(level)

    def _predict(self, mono: Mono, budget: Budget | None) -> tuple[Chunks, Activations]:
        size, sound = networks.crop_samples(self.config.eval.window_seconds) // HOP, mono.at_unit_power()
        chunks = Chunks(len(sound), size, margin := round(size * _MARGIN), HOP, lead=margin)
        return chunks, Activations(
            self._batcher, functools.partial(chunks.example, sound), len(chunks), budget
        )

    def _predict_chunk(self, variables: Variables, mixture: Float[Array, "batch samples"]) -> _Chunk:
        spectrum, mask, pitch_odds = self.network.apply(variables, mixture)  # type: ignore[misc]
        voice = tokens.to_bins(mask) * spectrum
        power, total = abs2(voice).sum(-1), abs2(spectrum).sum(-1)
        pitch, voicing = networks.likeliest_pitch(pitch_odds[-1])
        is_sung = (voicing > _SURELY_VOICED) & (power > _AUDIBLE_SHARE * total)
        samples = istft(voice, HOP, mixture.shape[1]).reshape(len(mixture), -1, HOP)
        return _Chunk(mask[:, None], samples, _Curves(pitch, voicing, to_db(power), is_sung))

    @locked_property
    def _batcher(self) -> Batcher:
        return Batcher(self._predict_chunk, self.weights, on_device=True, compile_quickly=True)


def _masks(chunks: Chunks, predictions: Activations) -> Masks:
    masks = (its and its.mask for its in predictions)
    return Masks(chunks, masks, 1, RATE / HOP, tokens.ROW_HERTZ, FFT_SIZE / RATE, HOP / RATE)


def _presence(is_sung: Bool[np.ndarray, " time"]) -> float:
    """The largest share of sung frames in any stretch, so that an hour's rare mistakes do not add up."""
    stretch, counts = min(round(_PRESENCE_SECONDS * RATE / HOP), len(is_sung)), np.r_[0, is_sung.cumsum()]
    return float((counts[stretch:] - counts[:-stretch]).max() / stretch)


VOCALS = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, VocalsModel
)
