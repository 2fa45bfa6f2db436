"""A recording into its instruments, notes and stems, with a trained model."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxslots.audio import io
from jaxslots.audio.masking import Parts, masked_blocks
from jaxslots.audio.mono import read_mono
from jaxslots.audio.separation import Separation
from jaxslots.audio.stems import RESIDUAL, Stems, gather
from jaxslots.data.songs.song import RATE
from jaxslots.errors import JaxslotsError
from jaxslots.models.batcher import locked_property
from jaxslots.models.jointist.apply import CompiledNetwork, EncodedRecording, Priors
from jaxslots.models.jointist.base import MODULES
from jaxslots.models.jointist.decoding import decode
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, parse_classes
from jaxslots.music.note_table import NoteTable
from jaxslots.music.transcription import Transcription
from jaxslots.training.task import Model

if TYPE_CHECKING:
    from jaxslots.models.jointist.task import JointistTask

Names = str | Iterable[str] | None
Source = io.AudioLike | np.ndarray

_RIVAL_PRIOR = 0.1  # Of an instrument that is recognised but was not asked for.
_FALLBACK = 0.03  # How likely the best pitched instrument must be to get the notes when none is recognised.


class BandModel(Model):
    """Each method takes a path, `(samples, sample_rate)`, or samples and their rate as two arguments."""

    task: "JointistTask"

    def recognize(self, audio: Source, sample_rate: int | None = None) -> dict[str, float]:
        """The instruments that play, each with its probability, the likeliest first."""
        self.require("R")
        encoded = self.encode(io.with_rate(audio, sample_rate))
        return {INSTRUMENTS[i]: float(encoded.presence[i]) for i in self.recognised_classes(encoded.presence)}

    def transcribe(
        self, audio: Source, sample_rate: int | None = None, *, instruments: Names = None
    ) -> Transcription:
        """The notes of `instruments`, or of those that the recogniser finds."""
        wanted, encoded = self.require("T", instruments), self.encode(io.with_rate(audio, sample_rate))
        return Transcription(self.predict_notes(encoded, wanted), encoded.seconds)

    def separate(
        self, audio: Source, sample_rate: int | None = None, *, instruments: Names = None
    ) -> Separation:
        """A stem for each instrument, and "residual". They have the input's shape and rate, and sum to it."""
        source = io.with_rate(audio, sample_rate)
        return gather(self.stems(source, instruments=instruments), source)

    def require(self, module: str, instruments: Names = ()) -> list[int] | None:
        """Raises unless the model can do a module's job for these instruments. Returns their classes."""
        settings = self.config.model
        if module not in settings.modules:
            raise JaxslotsError(
                f"this model has no {MODULES[module]}: its model.modules is {settings.modules}"
            )
        if module == "S" and settings.roll == "truth":
            raise JaxslotsError(
                "this model separates from the true notes (model.roll=truth), so it can only be evaluated"
            )
        if instruments is None and "R" not in settings.modules:
            raise JaxslotsError(
                "this model has no recognizer: name the instruments, or a model that recognises them"
            )
        return None if instruments is None else parse_classes(instruments)

    def stems(self, source: io.AudioLike, *, instruments: Names = None) -> Stems:
        """As `separate`, a stretch at a time, in constant memory."""
        wanted, recording = self.require("S", instruments), io.spool(source)
        names, blocks = self.predict_stems(self.encode(recording), recording, wanted)
        return Stems(names, recording.shape, blocks)

    @locked_property
    def _compiled(self) -> CompiledNetwork:
        return CompiledNetwork(self.task.network, self.variables)

    def encode(
        self, source: io.AudioLike | io.Recording, true_notes: NoteTable | None = None
    ) -> EncodedRecording:
        return EncodedRecording(self._compiled, read_mono(source, RATE), true_notes)

    def recognised_classes(self, presence: Float[np.ndarray, " classes"]) -> list[int]:
        ranking = np.argsort(-presence, kind="stable").tolist()
        best = next(instrument for instrument in ranking if instrument != DRUMS)
        threshold = self.config.eval.presence_threshold
        return [i for i in ranking if presence[i] > threshold or (i == best and presence[i] > _FALLBACK)]

    def _priors(self, encoded: EncodedRecording, wanted: list[int] | None) -> tuple[list[int], Priors]:
        """The instruments to give, and the line-up that starts with them. Where slots share out the sound, the
        others that play must be there too, or their notes would go to those that were asked for."""
        if wanted is None:
            wanted = self.recognised_classes(encoded.presence)
        elif self.task.network.whole_band and "R" in self.config.model.modules:
            others = [i for i in self.recognised_classes(encoded.presence) if i not in wanted]
            return wanted, dict.fromkeys(wanted, 1.0) | dict.fromkeys(others, _RIVAL_PRIOR)
        return wanted, dict.fromkeys(wanted, 1.0)

    def predict_notes(self, encoded: EncodedRecording, wanted: list[int] | None) -> NoteTable:
        (wanted, priors), settings = self._priors(encoded, wanted), self.config.eval
        notes = decode(
            encoded.rolls(priors),
            list(priors),
            encoded.frame_rate,
            settings.onset_threshold,
            settings.frame_threshold,
        )
        return notes[np.isin(notes["instrument"], wanted)]

    def predict_stems(
        self, encoded: EncodedRecording, recording: io.Recording, wanted: list[int] | None
    ) -> tuple[list[str], Iterator[Parts]]:
        (wanted, priors), network = self._priors(encoded, wanted), self.task.network

        def blocks() -> Iterator[Parts]:
            at, shares = 0, encoded.mask_function(priors, len(wanted), self.config.eval.refine_rounds)
            centred, _ = recording.centred()
            for stems in masked_blocks(centred, shares, network.mask_window / RATE, network.hop / RATE):
                rest = recording.samples[at : (at := at + stems.shape[1])] - stems.sum(0)
                yield np.concatenate([stems, rest[None]])

        return [*(INSTRUMENTS[i] for i in wanted), RESIDUAL], blocks()
