"""A recording of a piano into its notes, with a trained transcriber."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from jaxslots.data.piano.piano_crops import DB_PER_VELOCITY, PEDAL_CURVES
from jaxslots.decoding.notes import SILENT_FRAME, Peaks, find_peaks, pack, to_notes
from jaxslots.dsp.spectrogram import to_db
from jaxslots.errors import check_choice
from jaxslots.inference.batcher import Batcher, locked_property
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.model import Variables
from jaxslots.inference.mono import read_mono
from jaxslots.inference.peaks import join_peaks
from jaxslots.inference.tuning import retune
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import Signal
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.piano import key_release, networks, settings
from jaxslots.models.piano.pedal import detect_presses
from jaxslots.music import note_table
from jaxslots.music.note_table import NoteTable
from jaxslots.music.transcription import Transcription, check_threshold
from jaxslots.nn.harmonic_features import HOP

OFFSETS = ("pedal", "keys")

_FRAME_RATE = RATE / HOP
_CHUNK_FRAMES, _MARGIN_FRAMES = 192, 20
_BY_TONE = 0.25  # The share of a note's velocity that its own tone decides.


class PianoOutputs(NamedTuple):
    """What `apply` returns, for the 88 keys from A0. Frame i is centred on sample 512 i."""

    onsets: Float[Array, "batch frames 88"]  # Probabilities, as are the next two.
    sounding: Float[Array, "batch frames 88"]  # The note is held by its key or by the pedal.
    keys: Float[Array, "batch frames 88"]  # The key is down.
    velocity: Float[Array, "batch frames 88"]  # At an onset, from 0 to 1, by its tone.
    level: Float[Array, "batch frames 88"]  # At an onset, in decibels.
    pedal: Float[Array, "batch frames 3"]  # That it is pressed, lifted, and down. Zeros without its head.


class _Frames(NamedTuple):
    """The bits are those of `pack`."""

    sounding: UInt8[np.ndarray, "time bytes"]
    keys: UInt8[np.ndarray, "time bytes"]
    hidden_keys: UInt8[np.ndarray, "time bytes"]  # Where the pedal hides releases.
    pedal: Float[np.ndarray, "time curves"]


_SILENCE = _Frames(SILENT_FRAME, SILENT_FRAME, SILENT_FRAME, np.zeros(len(PEDAL_CURVES), np.float32))
Found = tuple[Peaks, _Frames]  # A peak's values are its velocity and its level.


class PianoModel(NetworkModel):
    """A trained piano transcriber, such as the shipped `piano`."""

    def transcribe(
        self,
        audio: audio_io.AudioLike | np.ndarray,
        sample_rate: int | None = None,
        *,
        offsets: str = "pedal",
        tuning: float | None = None,
        threshold: float | None = None,
    ) -> Transcription:
        """Takes a path, `(samples, sample_rate)`, or samples and their rate as two arguments.

        A note lasts while it sounds, also under the sustain pedal; or with `offsets="keys"`, while its key is down.
        `tuning` is the frequency of the piano's A, which by default is estimated. `threshold` replaces
        `eval.onset_threshold`: a higher one gives fewer notes.
        """
        check_threshold(threshold)
        check_choice("kind of offsets", offsets, OFFSETS)
        mono = read_mono(audio_io.with_rate(audio, sample_rate), RATE)
        tuned = retune(mono, RATE, tuning)
        found = self.predict(tuned.sound.at_unit_power(), threshold)
        notes = self.decode(found, offsets == "pedal")
        presses = self.decode_pedal(found) if len(notes) else note_table.EMPTY
        notes, presses = (note_table.sped_up(table, tuned.stretch) for table in (notes, presses))
        return Transcription(notes, mono.seconds, tuning=tuned.tuning, presses=presses)

    def forward(self, variables: Variables, sound: Float[Array, "batch samples"]) -> PianoOutputs:
        sound = jnp.pad(sound, ((0, 0), (0, -sound.shape[1] % HOP)))
        notes, logits = networks.predict(self.network, variables, sound)
        onsets, pedalled, keys = map(jax.nn.sigmoid, notes[:3])
        level = notes.level + to_db(jnp.mean(sound**2, 1))[:, None, None]
        pedal = jnp.zeros((*level.shape[:2], len(PEDAL_CURVES))) if logits is None else jax.nn.sigmoid(logits)
        return PianoOutputs(onsets, jnp.maximum(pedalled, keys), keys, notes.velocity, level, pedal)

    def predict(self, sound: Signal, threshold: float | None = None) -> Found:
        """What the device finds in samples at 16 kHz and unit power."""
        chunks = Chunks(len(sound), _CHUNK_FRAMES, _MARGIN_FRAMES, HOP, lead=_MARGIN_FRAMES)
        thresholds = np.array(
            [threshold or self.config.eval.onset_threshold, self.config.eval.frame_threshold]
        )
        examples = (example and (*example, thresholds) for example in chunks.examples(sound))
        return join_peaks(chunks, self._batcher.map(examples), _SILENCE, _FRAME_RATE, values=2)

    def decode(self, found: Found, pedal: bool) -> NoteTable:
        """With `pedal` the notes last while they sound, and otherwise while their keys are down."""
        peaks, frames = found
        if not len(peaks.frame):
            return note_table.EMPTY
        is_hidden = key_release.is_hidden(frames.pedal[:, PEDAL_CURVES.index("down")])
        held = frames.sounding if pedal else np.where(is_hidden[:, None], frames.hidden_keys, frames.keys)
        # Levels say how notes compare, and their tone how hard the piano is played on the whole.
        by_tone, level = np.asarray(peaks.values).T
        by_level = 10 ** (level / DB_PER_VELOCITY)
        by_level *= by_tone.mean() / by_level.mean()
        notes = to_notes(peaks, held, _FRAME_RATE, by_level + _BY_TONE * (by_tone - by_level))
        return note_table.end_at_next_onset(notes)

    def decode_pedal(self, found: Found) -> NoteTable:
        """The presses of the sustain pedal."""
        return detect_presses(found[1].pedal, _FRAME_RATE, self.config.eval.pedal_threshold)

    @locked_property
    def _batcher(self) -> Batcher:
        def reduce(outputs: PianoOutputs, thresholds: Float[Array, "2"]) -> Found:
            of_onsets, of_frames = thresholds
            peaks = find_peaks(outputs.onsets, _FRAME_RATE, of_onsets, outputs.velocity, outputs.level)
            keys, hidden_keys = key_release.keys_down(outputs.keys, of_frames)
            if not self.config.model.pedal_width:
                keys = outputs.keys > of_frames
            bits = map(pack, (outputs.sounding > of_frames, keys, hidden_keys))
            return peaks, _Frames(*bits, outputs.pedal)  # type: ignore[call-arg,arg-type]

        def transcribe_chunk(variables: Variables, sound: Array, thresholds: Array) -> Found:
            return jax.vmap(reduce)(self.forward(variables, sound), thresholds)

        return Batcher(transcribe_chunk, self.weights)


PIANO = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, PianoModel
)
