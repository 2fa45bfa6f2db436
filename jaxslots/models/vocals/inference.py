"""A song into its voice and its backing, and the voice into notes, with a trained model."""

import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jaxtyping import Array, Bool, Float

from jaxslots.audio.chunking import apply_in_chunks
from jaxslots.audio.mono import Mono, read_mono
from jaxslots.audio.tuning import check_tuning, estimate_tuning
from jaxslots.inference.batcher import Batcher, locked_property
from jaxslots.inference.model import Variables
from jaxslots.inference.separation import Separation
from jaxslots.inference.stems import Stems, gather
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import View, iter_blocks
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.shared.singer import VOICE_THRESHOLD, Singer
from jaxslots.models.vocals import networks, settings, tokens
from jaxslots.models.vocals.tokens import FFT_SIZE, HOP, ROWS
from jaxslots.music.transcription import Transcription, check_threshold

STEMS = ("voice", "backing")

_MARGIN = 1 / 14  # Of a chunk, on each side.
_CURVES = 4  # Pitch, voicing, the voice's power and the mixture's.
# A frame is surely sung if it is voiced with this probability, and the voice has this share of its power.
_SURELY_VOICED, _AUDIBLE_SHARE = 0.9, 0.1
_PRESENCE_SECONDS = 30
_FRAMES_AT_ONCE = 4096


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
        singer = self.find_singer(read_mono(recording, RATE))
        return Stems(list(STEMS), recording.shape, singer.split(recording))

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
        notes, contours = self.find_singer(mono, threshold).notes(tuning)
        return Transcription(notes, mono.seconds, tuning=tuning, contours=contours)

    def find_singer(self, mono: Mono, voicing_threshold: float | None = None) -> Singer:
        """Runs the network over a recording at 16 kHz."""
        size = networks.crop_samples(self.config.eval.window_seconds) // HOP
        margin = round(size * _MARGIN)
        frames = apply_in_chunks(
            self._batcher.map, mono.at_unit_power(), (2 * ROWS + _CURVES,), size=size, margin=margin, hop=HOP
        )
        curves = [block[:, -_CURVES:].copy() for block in iter_blocks(frames, _FRAMES_AT_ONCE)]
        pitch, voiced, power, total = np.concatenate(curves).T
        presence = _presence((voiced > _SURELY_VOICED) & (power > _AUDIBLE_SHARE * total))
        return Singer(
            probability=1 - (1 - VOICE_THRESHOLD) ** (presence / self.config.eval.presence_threshold),
            masks=View(frames, lambda block: block[:, :-_CURVES].reshape(-1, 2, ROWS)),
            band_hertz=tokens.ROW_HERTZ,
            pitch=pitch * (voiced > (voicing_threshold or self.config.eval.voicing_threshold)),
            level=10 * np.log10(power + 1e-10),
            window_seconds=FFT_SIZE / RATE,
            hop_seconds=HOP / RATE,
        )

    @locked_property
    def _batcher(self) -> Batcher:
        def predict_chunk(
            variables: Variables, mixture: Float[Array, "batch samples"]
        ) -> Float[Array, "batch frames 2*rows+curves"]:
            spectrum, mask, pitch_odds = self.network.apply(variables, mixture)  # type: ignore[misc]
            voice = tokens.to_bins(mask) * spectrum
            powers = [(its.real**2 + its.imag**2).sum(-1) for its in (voice, spectrum)]
            curves = jnp.stack([*networks.likeliest_pitch(pitch_odds[-1]), *powers], -1)
            return jnp.concatenate([mask.real, mask.imag, curves], -1)

        return Batcher(predict_chunk, self.variables, compile_quickly=True)


def _presence(is_sung: Bool[np.ndarray, " time"]) -> float:
    """The largest share of sung frames in any stretch, so that an hour's rare mistakes do not add up."""
    stretch = min(round(_PRESENCE_SECONDS * RATE / HOP), len(is_sung))
    return float(scipy.ndimage.uniform_filter1d(is_sung.astype(np.float32), stretch, mode="constant").max())


VOCALS = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, VocalsModel
)
