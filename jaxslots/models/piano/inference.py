"""A recording of a piano into its notes, with a trained transcriber."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.audio import io
from jaxslots.audio.buffer import Buffer, Signal, View
from jaxslots.audio.chunking import apply_in_chunks
from jaxslots.audio.io import RATE
from jaxslots.audio.mono import read_mono
from jaxslots.audio.spectrogram import to_db
from jaxslots.audio.tuning import retune
from jaxslots.data.piano.piano_crops import DB_PER_VELOCITY
from jaxslots.errors import check_choice
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.batcher import Batcher, locked_property
from jaxslots.models.piano import networks, settings
from jaxslots.models.piano.networks import Predictions
from jaxslots.music import note_table
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import KEYS, detect_notes
from jaxslots.music.transcription import Transcription
from jaxslots.nn.harmonic_features import HOP
from jaxslots.training.model import Variables

OFFSETS = ("pedal", "keys")

_CHUNK_FRAMES, _MARGIN_FRAMES = 192, 20
_BY_TONE = 0.25  # The share of a note's velocity that its own tone decides.


class PianoModel(NetworkModel):
    """A trained piano transcriber, such as the shipped `piano`."""

    def transcribe(
        self,
        audio: io.AudioLike | np.ndarray,
        sample_rate: int | None = None,
        *,
        offsets: str = "pedal",
        tuning: float | None = None,
    ) -> Transcription:
        """Takes a path, `(samples, sample_rate)`, or samples and their rate as two arguments.

        A note lasts while it sounds, also under the sustain pedal; or with `offsets="keys"`, while its key is down.
        `tuning` is the frequency of the piano's A, which by default is estimated.
        """
        check_choice("kind of offsets", offsets, OFFSETS)
        mono = read_mono(io.with_rate(audio, sample_rate), RATE)
        tuned = retune(mono, RATE, tuning)
        notes = self.decode(self.predict(tuned.sound.at_unit_power()), pedal=offsets == "pedal")
        return Transcription(note_table.sped_up(notes, tuned.stretch), mono.seconds, tuning=tuned.tuning)

    def predict(self, sound: Signal) -> Buffer:
        """From samples at 16 kHz and unit power to [time, fields, keys], with the fields of `Predictions`.

        Logits have become probabilities, and levels are against that of the whole recording.
        """
        shape = (len(Predictions._fields), KEYS)
        return apply_in_chunks(
            self._batcher.map, sound, shape, size=_CHUNK_FRAMES, margin=_MARGIN_FRAMES, hop=HOP
        )

    def decode(self, predictions: Buffer, pedal: bool) -> NoteTable:
        """The notes in the result of `predict`. With `pedal` they last while they sound, else while the key is down."""

        def roll(choose: Callable[[Predictions], np.ndarray]) -> View:
            return View(predictions, lambda section: choose(Predictions(*section.swapaxes(0, 1))))

        rate, thresholds = RATE / HOP, (self.config.eval.onset_threshold, self.config.eval.frame_threshold)
        onset = roll(lambda fields: fields.onset)
        held = roll(lambda fields: np.maximum(fields.pedalled, fields.keys) if pedal else fields.keys)
        detected = detect_notes(onset, held, rate, *thresholds)
        notes, at_onsets = detected.notes(rate), Predictions(*detected.read(predictions).T)
        # Levels say how notes compare, and their tone how hard the piano is played on the whole.
        if len(notes):
            velocities, by_tone = 10 ** (at_onsets.level / DB_PER_VELOCITY), at_onsets.velocity
            velocities *= by_tone.mean() / velocities.mean()
            notes["velocity"] = np.rint(127 * (velocities + _BY_TONE * (by_tone - velocities))).clip(1, 127)
        return note_table.end_at_next_onset(notes)

    @locked_property
    def _batcher(self) -> Batcher:
        def predict_chunk(
            variables: Variables, sound: Float[Array, "batch samples"]
        ) -> Float[Array, "batch time fields keys"]:
            outputs = networks.predict(self.network, variables, sound)
            level = outputs.level + to_db(jnp.mean(sound**2, 1))[:, None, None]
            return jnp.stack([*map(jax.nn.sigmoid, outputs[:3]), outputs.velocity, level], 2)

        return Batcher(predict_chunk, self.variables)


PIANO = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, PianoModel
)
