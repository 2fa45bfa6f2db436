"""A recording into its instruments, notes and stems, with a trained model."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from jaxslots.audio import io
from jaxslots.audio.masking import Parts, masked_blocks
from jaxslots.audio.mono import read_mono
from jaxslots.audio.separation import Separation
from jaxslots.audio.stems import RESIDUAL, Stems, gather
from jaxslots.data.songs.song import RATE
from jaxslots.errors import JaxslotsError
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.batcher import locked_property
from jaxslots.models.jointist import networks, settings
from jaxslots.models.jointist.apply import CompiledNetwork, EncodedRecording, Priors
from jaxslots.models.jointist.base import JointistNetwork
from jaxslots.models.jointist.decoding import decode
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, parse_classes
from jaxslots.music.note_table import NoteTable
from jaxslots.music.transcription import Transcription

Names = str | Iterable[str] | None
Source = io.AudioLike | np.ndarray

_UNWANTED_PRIOR = 0.1  # Of an instrument that is recognised but was not asked for.
_FALLBACK = 0.03  # How likely the best pitched instrument must be to get the notes when none is recognised.


class BandModel(NetworkModel):
    """A trained Jointist model, such as the shipped `band`.

    `recognize`, `transcribe` and `separate` take a path, `(samples, sample_rate)`, or those as two arguments.
    """

    network: JointistNetwork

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
        """Raises unless the model can do the job of "R", "T" or "S" for these instruments. Returns their classes."""
        modules = self.config.model.modules
        if module not in modules:
            raise JaxslotsError(
                f"this model has no {settings.MODULES[module]}: its model.modules is {modules}"
            )
        if module == "S" and self.config.model.roll == "truth":
            raise JaxslotsError(
                "this model separates from the true notes (model.roll=truth), so it can only be evaluated"
            )
        if instruments is None and "R" not in modules:
            raise JaxslotsError(
                "this model has no recognizer: name the instruments, or a model that recognises them"
            )
        return None if instruments is None else parse_classes(instruments)

    def stems(self, source: io.AudioLike, *, instruments: Names = None) -> Stems:
        """As `separate`, a block at a time, in constant memory."""
        wanted, recording = self.require("S", instruments), io.spool(source)
        names, blocks = self.predict_stems(self.encode(recording), recording, wanted)
        return Stems(names, recording.shape, blocks)

    @locked_property
    def _compiled(self) -> CompiledNetwork:
        return CompiledNetwork(self.network, self.variables)

    def encode(
        self, source: io.AudioLike | io.Recording, true_notes: NoteTable | None = None
    ) -> EncodedRecording:
        """Reads a recording for `predict_notes` and `predict_stems`, which then share the network's first pass."""
        return EncodedRecording(self._compiled, read_mono(source, RATE, keep_side=True), true_notes)

    def recognised_classes(self, presence: Float[np.ndarray, " classes"]) -> list[int]:
        """The classes that count as playing, from each one's probability. The likeliest comes first."""
        ranking = np.argsort(-presence, kind="stable").tolist()
        best = next(instrument for instrument in ranking if instrument != DRUMS)
        threshold = self.config.eval.presence_threshold
        return [i for i in ranking if presence[i] > threshold or (i == best and presence[i] > _FALLBACK)]

    def _priors(self, encoded: EncodedRecording, wanted: list[int] | None) -> tuple[list[int], Priors]:
        """The instruments to return, and those to predict, which start with them.

        Where instruments compete for each note, the others that play must be predicted too. Otherwise their notes
        would go to those that were asked for.
        """
        if wanted is None:
            wanted = self.recognised_classes(encoded.presence)
        elif self.network.whole_band and "R" in self.config.model.modules:
            others = [i for i in self.recognised_classes(encoded.presence) if i not in wanted]
            return wanted, dict.fromkeys(wanted, 1.0) | dict.fromkeys(others, _UNWANTED_PRIOR)
        return wanted, dict.fromkeys(wanted, 1.0)

    def predict_notes(self, encoded: EncodedRecording, wanted: list[int] | None) -> NoteTable:
        """The notes of these instrument classes, or with None, of those that are recognised."""
        wanted, priors = self._priors(encoded, wanted)
        thresholds = self.config.eval.onset_threshold, self.config.eval.frame_threshold
        notes = decode(encoded.rolls(priors), list(priors), encoded.frame_rate, *thresholds)
        return notes[np.isin(notes["instrument"], wanted)]

    def predict_stems(
        self, encoded: EncodedRecording, recording: io.Recording, wanted: list[int] | None
    ) -> tuple[list[str], Iterator[Parts]]:
        """The names of the stems, the last of which is the residual, and their samples block by block."""
        wanted, priors = self._priors(encoded, wanted)

        def blocks() -> Iterator[Parts]:
            masks = encoded.mask_function(priors, len(wanted), self.config.eval.refine_rounds)
            centred, _ = recording.centred()
            start = 0
            for stems in masked_blocks(
                centred, masks, self.network.mask_window / RATE, self.network.hop / RATE
            ):
                stop = start + stems.shape[1]
                residual = recording.samples[start:stop] - stems.sum(0)
                yield np.concatenate([stems, residual[None]])
                start = stop

        return [*(INSTRUMENTS[i] for i in wanted), RESIDUAL], blocks()


JOINTIST = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, BandModel
)
