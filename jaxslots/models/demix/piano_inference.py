"""A recording of a piano into its notes, with a trained transcriber."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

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
from jaxslots.data.piano.piano_crops import DB_PER_VELOCITY
from jaxslots.errors import check_choice
from jaxslots.models.batcher import Batcher, locked_property
from jaxslots.music import note_table
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import KEYS, find_strikes
from jaxslots.music.transcription import Transcription
from jaxslots.nn.harmonic_features import HOP
from jaxslots.training.task import Model, Variables

if TYPE_CHECKING:
    from jaxslots.models.demix.piano_task import PianoTask

OFFSETS = ("pedal", "keys")

_CHUNK_FRAMES, _MARGIN_FRAMES = 192, 20
_BY_TONE = 0.25  # The share of a note's velocity that its own tone decides.


class Planes(NamedTuple):
    """Each is [*batch, time, keys]. The first three are logits in training, and probabilities here."""

    onset: Any
    pedalled: Any  # The note sounds, held by its key or by the pedal.
    keys: Any  # The key is down.
    velocity: Any  # From 0 to 1, judged by the tone.
    level: Any  # The note's velocity in decibels, against the level of the whole window.


class PianoModel(Model):
    task: "PianoTask"

    def transcribe(
        self, audio: io.AudioLike | np.ndarray, sample_rate: int | None = None, *, offsets: str = "pedal"
    ) -> Transcription:
        """Takes a path, `(samples, sample_rate)`, or samples and their rate as two arguments.

        A note lasts while it sounds, also under the sustain pedal; or with `offsets="keys"`, while its key is down.
        """
        check_choice("kind of offsets", offsets, OFFSETS)
        mono = read_mono(io.with_rate(audio, sample_rate), RATE)
        return Transcription(self._notes(self._hear(mono.at_unit_power()), offsets == "pedal"), mono.seconds)

    @locked_property
    def _network(self) -> Batcher:
        def window(
            variables: Variables, sound: Float[Array, "batch samples"]
        ) -> Float[Array, "batch time planes keys"]:
            planes = self.task.planes(variables, sound)
            level = planes.level + to_db(jnp.mean(sound**2, 1))[:, None, None]
            return jnp.stack([*map(jax.nn.sigmoid, planes[:3]), planes.velocity, level], 2)

        return Batcher(window, self.variables)

    def _hear(self, sound: Signal) -> Buffer:
        """As [time, planes, keys]. The levels are against that of the whole recording."""
        shape = (len(Planes._fields), KEYS)
        return apply_in_chunks(
            self._network.map, sound, shape, size=_CHUNK_FRAMES, margin=_MARGIN_FRAMES, hop=HOP
        )

    def _notes(self, heard: Buffer, pedal: bool) -> NoteTable:
        def roll(choose: Callable[[Planes], np.ndarray]) -> View:
            return View(heard, lambda section: choose(Planes(*section.swapaxes(0, 1))))

        settings, rate, onset = self.config.eval, RATE / HOP, roll(lambda planes: planes.onset)
        held = roll(lambda planes: np.maximum(planes.pedalled, planes.keys) if pedal else planes.keys)
        strikes = find_strikes(onset, held, rate, settings.onset_threshold, settings.frame_threshold)
        notes, struck = strikes.notes(rate), Planes(*strikes.read(heard).T)
        # Levels say how notes compare, and their tone how hard the piano is played on the whole.
        if len(notes):
            velocities, by_tone = 10 ** (struck.level / DB_PER_VELOCITY), struck.velocity
            velocities *= by_tone.mean() / velocities.mean()
            notes["velocity"] = np.rint(127 * (velocities + _BY_TONE * (by_tone - velocities))).clip(1, 127)
        return note_table.end_at_next_strike(notes)
