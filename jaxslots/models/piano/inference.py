"""A recording of a piano into its notes, with a trained transcriber."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.audio.chunking import apply_in_chunks
from jaxslots.data.piano.piano_crops import DB_PER_VELOCITY, PEDAL_CURVES
from jaxslots.dsp.spectrogram import to_db
from jaxslots.errors import check_choice
from jaxslots.inference.batcher import Batcher, locked_property
from jaxslots.inference.model import Variables
from jaxslots.inference.mono import read_mono
from jaxslots.inference.tuning import retune
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import Buffer, Signal, View, iter_blocks
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.piano import networks, settings
from jaxslots.models.piano.key_release import release_early
from jaxslots.models.piano.networks import Predictions
from jaxslots.models.piano.pedal import detect_presses
from jaxslots.music import note_table, rolls
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import KEYS, detect_notes
from jaxslots.music.transcription import Transcription, check_threshold
from jaxslots.nn.harmonic_features import HOP

OFFSETS = ("pedal", "keys")

_CHUNK_FRAMES, _MARGIN_FRAMES = 192, 20
_BY_TONE = 0.25  # The share of a note's velocity that its own tone decides.


def _pedal_curves(predictions: Buffer) -> Float[np.ndarray, "time curves"]:
    sections = iter_blocks(predictions, rolls.SECTION)
    return np.concatenate([section[:, -1, : len(PEDAL_CURVES)].copy() for section in sections])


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
        predictions = self.predict(tuned.sound.at_unit_power())
        notes = self.decode(predictions, offsets == "pedal", threshold)
        presses = self.decode_pedal(predictions) if len(notes) else note_table.EMPTY
        notes, presses = (note_table.sped_up(table, tuned.stretch) for table in (notes, presses))
        return Transcription(notes, mono.seconds, tuning=tuned.tuning, presses=presses)

    def predict(self, sound: Signal) -> Buffer:
        """From samples at 16 kHz and unit power to [time, fields, keys], with the fields of `Predictions`.

        Logits have become probabilities, and levels are against that of the whole recording. One more field has
        `PEDAL_CURVES` in the places of its first keys, or zeros without a pedal head.
        """
        shape = (len(Predictions._fields) + 1, KEYS)
        return apply_in_chunks(
            self._batcher.map, sound, shape, size=_CHUNK_FRAMES, margin=_MARGIN_FRAMES, hop=HOP
        )

    def decode(self, predictions: Buffer, pedal: bool, threshold: float | None = None) -> NoteTable:
        """The notes in the result of `predict`. With `pedal` they last while they sound, else while the key is down."""

        def roll(choose: Callable[[Predictions], np.ndarray]) -> View:
            return View(predictions, lambda section: choose(Predictions(*section.swapaxes(0, 1)[:-1])))

        rate = RATE / HOP
        thresholds = threshold or self.config.eval.onset_threshold, self.config.eval.frame_threshold
        onset = roll(lambda fields: fields.onset)
        held: Signal = roll(lambda fields: np.maximum(fields.pedalled, fields.keys) if pedal else fields.keys)
        if not pedal and self.config.model.pedal_width:
            held = release_early(
                held, _pedal_curves(predictions)[:, PEDAL_CURVES.index("down")], thresholds[1]
            )
        detected = detect_notes(onset, held, rate, *thresholds)
        notes, at_onsets = detected.notes(rate), Predictions(*detected.read(predictions).T[:-1])
        # Levels say how notes compare, and their tone how hard the piano is played on the whole.
        if len(notes):
            velocities, by_tone = 10 ** (at_onsets.level / DB_PER_VELOCITY), at_onsets.velocity
            velocities *= by_tone.mean() / velocities.mean()
            notes["velocity"] = np.rint(127 * (velocities + _BY_TONE * (by_tone - velocities))).clip(1, 127)
        return note_table.end_at_next_onset(notes)

    def decode_pedal(self, predictions: Buffer) -> NoteTable:
        """The presses of the sustain pedal in the result of `predict`."""
        return detect_presses(_pedal_curves(predictions), RATE / HOP, self.config.eval.pedal_threshold)

    @locked_property
    def _batcher(self) -> Batcher:
        def predict_chunk(
            variables: Variables, sound: Float[Array, "batch samples"]
        ) -> Float[Array, "batch time fields keys"]:
            outputs, logits = networks.predict_with_pedal(self.network, variables, sound)
            level = outputs.level + to_db(jnp.mean(sound**2, 1))[:, None, None]
            pedal = jnp.zeros_like(level)
            if logits is not None:
                pedal = pedal.at[..., : len(PEDAL_CURVES)].set(jax.nn.sigmoid(logits))
            return jnp.stack([*map(jax.nn.sigmoid, outputs[:3]), outputs.velocity, level, pedal], 2)

        return Batcher(predict_chunk, self.variables)


PIANO = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, PianoModel
)
