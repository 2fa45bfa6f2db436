"""A recording into its instruments, notes and stems, with a trained model."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxslots.errors import JaxslotsError
from jaxslots.inference.activations import Budget
from jaxslots.inference.batcher import locked_property
from jaxslots.inference.masking import Parts, split
from jaxslots.inference.model import Variables
from jaxslots.inference.mono import read_mono
from jaxslots.inference.separation import Separation
from jaxslots.inference.stems import RESIDUAL, Stems, gather
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.jointist import networks, settings
from jaxslots.models.jointist.base import JointistNetwork
from jaxslots.models.jointist.compiled import CompiledNetwork
from jaxslots.models.jointist.forward import BandOutputs, forward
from jaxslots.models.jointist.recording import EncodedRecording, Priors
from jaxslots.models.loading import load_local
from jaxslots.music import note_table
from jaxslots.music.contours import Contour
from jaxslots.music.instruments import INSTRUMENTS, VOICE
from jaxslots.music.note_table import NoteTable
from jaxslots.music.stem_groups import Members, find_preset, parse_stems
from jaxslots.music.transcription import Transcription, check_threshold
from jaxslots.music.tuning import check_tuning

Names = str | Iterable[str] | None
Source = audio_io.AudioLike | np.ndarray

_UNWANTED_PRIOR = 0.1  # Of an instrument that is recognised but was not asked for.


class BandModel(NetworkModel):
    """A trained Jointist model, such as the shipped `band`.

    `recognize`, `transcribe` and `separate` take a path, `(samples, sample_rate)`, or those as two arguments.
    Their `tuning` is the frequency of the recording's A, which by default is estimated.

    If `eval.vocals` names a model and that finds a singer, the voice's stem and notes come from it, and the other
    instruments from the backing that it leaves.
    """

    network: JointistNetwork

    def recognize(
        self, audio: Source, sample_rate: int | None = None, *, tuning: float | None = None
    ) -> dict[str, float]:
        """The instruments that play, each with its probability, the likeliest first."""
        self.require("R")
        encoded = self.encode(audio_io.with_rate(audio, sample_rate), tuning=tuning)
        return {INSTRUMENTS[i]: float(encoded.presence[i]) for i in encoded.instruments}

    def transcribe(
        self,
        audio: Source,
        sample_rate: int | None = None,
        *,
        instruments: Names = None,
        tuning: float | None = None,
        threshold: float | None = None,
    ) -> Transcription:
        """The notes of `instruments`, or of those that the recogniser finds. A group gives a track a member.

        `threshold` replaces `eval.onset_threshold`: a higher one gives fewer notes. A singer's notes do not change.
        """
        check_threshold(threshold)
        asked = self.require("T", instruments)
        encoded = self.encode(audio_io.with_rate(audio, sample_rate), tuning=tuning, threshold=threshold)
        notes, contours = self.predict_notes(encoded, asked)
        return Transcription(notes, encoded.seconds, tuning=encoded.tuned.tuning, contours=contours)

    def separate(
        self,
        audio: Source,
        sample_rate: int | None = None,
        *,
        instruments: Names = None,
        preset: str | None = None,
        tuning: float | None = None,
    ) -> Separation:
        """A stem for each instrument or group, and "residual". They have the input's shape and rate, and sum to it.

        The preset "karaoke" gives "voice" and "backing" instead, and "four" gives "voice", "drums", "bass" and
        "other". They come from the model that `eval.stems` names, if there is one.
        """
        source = audio_io.with_rate(audio, sample_rate)
        return gather(self.stems(source, instruments=instruments, preset=preset, tuning=tuning), source)

    def stems(
        self,
        source: audio_io.AudioLike,
        *,
        instruments: Names = None,
        preset: str | None = None,
        tuning: float | None = None,
    ) -> Stems:
        """As `separate`, a block at a time, in bounded memory."""
        if preset is not None and instruments is not None:
            raise JaxslotsError("give instruments or a preset, not both")
        asked, remainder = self.require("S", instruments if preset is None else ()), RESIDUAL
        if preset is not None:
            asked, remainder = find_preset(preset).members, find_preset(preset).remainder
        check_tuning(tuning)
        if preset is not None and self.config.eval.stems:
            return self._stems.stems(source, preset=preset)
        recording = audio_io.spool(source)
        encoded = self.encode(recording, Budget(), tuning=tuning)
        names, blocks = self.predict_stems(encoded, recording, asked, is_preset=preset is not None)
        return Stems([*names, remainder], recording.shape, blocks, tuning=encoded.tuned.tuning)

    def forward(self, variables: Variables, sound: Float[Array, "batch samples"]) -> BandOutputs:
        return forward(self.network, variables, sound, self.config.eval.presence_threshold)

    def require(self, module: str, instruments: Names = ()) -> Members | None:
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
        return None if instruments is None else parse_stems(instruments)

    def encode(
        self,
        source: audio_io.AudioLike | audio_io.Recording,
        budget: Budget | None = None,
        tuning: float | None = None,
        threshold: float | None = None,
    ) -> EncodedRecording:
        """Reads a recording for `predict_notes` and `predict_stems`. The stems are quicker with a `budget`."""
        check_tuning(tuning)
        mono = read_mono(source, RATE, keep_side=True)
        if self.config.eval.vocals and (singer := self._vocals.find_singer(mono, budget)).is_present:
            mono = singer.backing(mono)
        else:
            singer = None
        return EncodedRecording(self._compiled, self.config.eval, mono, singer, budget, tuning, threshold)

    def predict_notes(
        self, encoded: EncodedRecording, asked: Members | None
    ) -> tuple[NoteTable, list[Contour]]:
        """The notes of these instruments, or with None, of those that are recognised; and how they bend."""
        members, priors = self._choose(encoded, asked)
        notes, contours = encoded.notes(priors)
        if encoded.singer is not None:
            sung, sung_contours = encoded.singer.notes(encoded.tuned.tuning)
            notes, contours = note_table.join([notes, sung]), contours + sung_contours
        return notes[np.isin(notes["instrument"], _classes(members))], contours

    def predict_stems(
        self,
        encoded: EncodedRecording,
        recording: audio_io.Recording,
        asked: Members | None,
        is_preset: bool = False,
        true_notes: NoteTable | None = None,
    ) -> tuple[list[str], Iterator[Parts]]:
        """The stems' names, and block by block, their samples and last what they leave of the recording.

        A singer is masked out first, and the instruments from the rest. The stereo filter needs the masks of those
        that were not asked for, too.
        """
        members, priors = self._choose(encoded, asked, is_preset)
        stages, parts = ([], []) if encoded.singer is None else ([encoded.singer.masks], [[VOICE]])
        if groups := [classes for classes in members.values() if classes and classes not in parts]:
            stages, parts = [*stages, encoded.masks(priors, groups, true_notes)], parts + groups
        rows = [parts.index(classes) if classes else None for classes in members.values()]
        return list(members), split(recording, *stages, rows=rows)

    def _choose(
        self, encoded: EncodedRecording, asked: Members | None, is_preset: bool = False
    ) -> tuple[Members, Priors]:
        """The classes in each stem, and those for the network to predict, which start with them.

        A stem has its members that play or else, unless it is a preset's, the likeliest. Where instruments compete for
        each note, the others that play must be predicted too, or their notes would go to those that were asked for.
        """
        others = []
        if asked is None:
            asked = each_alone(encoded.instruments)
        elif encoded.singer is not None and _classes(asked) == [VOICE]:
            return asked, {}  # The network need not run.
        elif "R" in self.network.modules:
            playing, likelihood = encoded.instruments, encoded.presence.__getitem__
            asked = {
                name: [i for i in own if i in playing] or sorted(own, key=likelihood)[-1:] * (not is_preset)
                for name, own in asked.items()
            }
            others = playing if self.network.whole_band else []
        priors = dict.fromkeys(_classes(asked), 1.0)
        # A preset only sorts the band into stems. It does not say that some instruments are likelier than others.
        priors |= {i: 1.0 if is_preset else _UNWANTED_PRIOR for i in others if i not in priors}
        return asked, {i: prior for i, prior in priors.items() if i != VOICE or encoded.singer is None}

    @locked_property
    def _compiled(self) -> CompiledNetwork:
        return CompiledNetwork(self.network, self.weights)

    @locked_property
    def _stems(self) -> Any:
        return load_local("eval.stems", self.config.eval.stems, "stems", "a model of the four stems")

    @locked_property
    def _vocals(self) -> Any:
        return load_local("eval.vocals", self.config.eval.vocals, "vocals", "a model of the singing voice")


def each_alone(classes: Iterable[int]) -> Members:
    """A stem for each class."""
    return {INSTRUMENTS[i]: [i] for i in classes}


def _classes(members: Members) -> list[int]:
    return [i for classes in members.values() for i in classes]


JOINTIST = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, BandModel
)
