"""A recording into its instruments, notes and stems, with a trained model."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from jaxslots.audio.masking import Parts, masked_blocks, with_remainder
from jaxslots.data.songs.song import RATE
from jaxslots.errors import JaxslotsError
from jaxslots.inference.activations import Budget
from jaxslots.inference.batcher import locked_property
from jaxslots.inference.masking import split
from jaxslots.inference.mono import read_mono
from jaxslots.inference.separation import Separation
from jaxslots.inference.stems import RESIDUAL, Stems, gather
from jaxslots.io import audio as audio_io
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.jointist import networks, settings, voice
from jaxslots.models.jointist.apply import CompiledNetwork, EncodedRecording, Priors
from jaxslots.models.jointist.base import JointistNetwork
from jaxslots.models.shared.singer import VOICE_THRESHOLD, FindsSingers, Singer
from jaxslots.music import note_table
from jaxslots.music.contours import Contour
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, VOICE
from jaxslots.music.note_table import NoteTable
from jaxslots.music.stem_groups import Members, find_preset, parse_stems
from jaxslots.music.transcription import Transcription, check_threshold

Names = str | Iterable[str] | None
Source = audio_io.AudioLike | np.ndarray

_VOICE_STEM = INSTRUMENTS[VOICE]
_UNWANTED_PRIOR = 0.1  # Of an instrument that is recognised but was not asked for.
_FALLBACK = 0.03  # How likely the best pitched instrument must be to get the notes when none is recognised.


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
        return {INSTRUMENTS[i]: float(encoded.presence[i]) for i in self.recognised_classes(encoded.presence)}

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
        asked = self._asked("T", instruments)
        encoded = self.encode(audio_io.with_rate(audio, sample_rate), tuning=tuning)
        wanted = None if asked is None else _classes(self._playing(encoded, asked, at_least_one=True))
        notes, contours = self._notes_and_contours(encoded, wanted, threshold)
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
        "other". The stem of an instrument that does not play is then silent.
        """
        source = audio_io.with_rate(audio, sample_rate)
        return gather(self.stems(source, instruments=instruments, preset=preset, tuning=tuning), source)

    def require(self, module: str, instruments: Names = ()) -> list[int] | None:
        """Raises unless the model can do the job of "R", "T" or "S" for these instruments. Returns their classes."""
        asked = self._asked(module, instruments)
        return None if asked is None else _classes(asked)

    def _asked(self, module: str, instruments: Names) -> Members | None:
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

    def stems(
        self,
        source: audio_io.AudioLike,
        *,
        instruments: Names = None,
        preset: str | None = None,
        tuning: float | None = None,
    ) -> Stems:
        """As `separate`, a block at a time, in constant memory."""
        if preset is None:
            asked, remainder = self._asked("S", instruments), RESIDUAL
        elif instruments is None:
            self.require("S")
            chosen = find_preset(preset)
            asked, remainder = chosen.members, chosen.remainder
        else:
            raise JaxslotsError("give instruments or a preset, not both")
        recording = audio_io.spool(source)
        encoded = self.encode(recording, tuning=tuning)
        if asked is None:
            members = _each_alone(self.recognised_classes(encoded.presence))
        else:
            members = self._playing(encoded, asked, at_least_one=preset is None)
        # A preset only sorts the band into stems. It does not say that some instruments are likelier than others.
        _, priors = self._priors(encoded, _classes(members), 1.0 if preset else _UNWANTED_PRIOR)
        blocks = self._split(encoded, recording, members, priors)
        return Stems([*members, remainder], recording.shape, blocks).with_tuning(encoded.tuned.tuning)

    @locked_property
    def _compiled(self) -> CompiledNetwork:
        return CompiledNetwork(self.network, self.variables)

    @locked_property
    def _vocals(self) -> FindsSingers | None:
        return voice.load_vocals(self.config.eval.vocals) if self.config.eval.vocals else None

    def encode(
        self,
        source: audio_io.AudioLike | audio_io.Recording,
        true_notes: NoteTable | None = None,
        tuning: float | None = None,
    ) -> EncodedRecording:
        """Reads a recording for `predict_notes` and `predict_stems`, which then share the network's first pass."""
        mono = read_mono(source, RATE, keep_side=True)
        singer = None if self._vocals is None else self._vocals.find_singer(mono, Budget())
        if singer is None or not singer.is_present:
            return EncodedRecording(self._compiled, mono, true_notes, tuning)
        return EncodedRecording(self._compiled, voice.mono_backing(mono, singer), true_notes, tuning, singer)

    def recognised_classes(self, presence: Float[np.ndarray, " classes"]) -> list[int]:
        """The classes that count as playing, from each one's probability. The likeliest comes first."""
        ranking = np.argsort(-presence, kind="stable").tolist()
        best = next(instrument for instrument in ranking if instrument != DRUMS)
        thresholds = np.full(len(presence), self.config.eval.presence_threshold)
        # Singers are then that model's to find. The network takes pads for choirs.
        if self.config.eval.vocals:
            thresholds[VOICE] = VOICE_THRESHOLD
        return [i for i in ranking if presence[i] > thresholds[i] or (i == best and presence[i] > _FALLBACK)]

    def _playing(self, encoded: EncodedRecording, asked: Members, at_least_one: bool) -> Members:
        """The members of each stem that are recognised. With `at_least_one`, failing those, the likeliest."""
        if "R" not in self.config.model.modules or _is_singer_alone(encoded, _classes(asked)):
            return asked
        if at_least_one and all(len(its) < 2 for its in asked.values()):
            return asked
        presence = encoded.presence
        recognised, playing = self.recognised_classes(presence), {}
        for name, classes in asked.items():
            likeliest = sorted(classes, key=lambda i: -presence[i])[:1] if at_least_one else []
            playing[name] = [i for i in classes if i in recognised] or likeliest
        return playing

    def _priors(
        self, encoded: EncodedRecording, wanted: list[int] | None, of_others: float = _UNWANTED_PRIOR
    ) -> tuple[list[int], Priors]:
        """The instruments to return, and those for the network to predict, which start with them.

        Where instruments compete for each note, the others that play must be predicted too. Otherwise their notes
        would go to those that were asked for.
        """
        others = []
        if wanted is None:
            wanted = self.recognised_classes(encoded.presence)
        elif _is_singer_alone(encoded, wanted):
            return wanted, {}
        elif self.network.whole_band and "R" in self.config.model.modules:
            others = [i for i in self.recognised_classes(encoded.presence) if i not in wanted]
        priors = dict.fromkeys(wanted, 1.0) | dict.fromkeys(others, of_others)
        if encoded.singer is not None:
            priors.pop(VOICE, None)
        return wanted, priors

    def predict_notes(self, encoded: EncodedRecording, wanted: list[int] | None) -> NoteTable:
        """The notes of these instrument classes, or with None, of those that are recognised."""
        return self._notes_and_contours(encoded, wanted)[0]

    def _notes_and_contours(
        self, encoded: EncodedRecording, wanted: list[int] | None, threshold: float | None = None
    ) -> tuple[NoteTable, list[Contour]]:
        wanted, priors = self._priors(encoded, wanted)
        thresholds = threshold or self.config.eval.onset_threshold, self.config.eval.frame_threshold
        notes, contours = encoded.notes(priors, *thresholds)
        if encoded.singer is not None:
            sung, sung_contours = encoded.singer.notes(encoded.tuned.tuning)
            notes, contours = note_table.join([notes, sung]), contours + sung_contours
        return notes[np.isin(notes["instrument"], wanted)], contours

    def predict_stems(
        self, encoded: EncodedRecording, recording: audio_io.Recording, wanted: list[int] | None
    ) -> tuple[list[str], Iterator[Parts]]:
        """The names of the stems, the last of which is the residual, and their samples block by block."""
        wanted, priors = self._priors(encoded, wanted)
        members = _each_alone(wanted)
        return [*members, RESIDUAL], self._split(encoded, recording, members, priors)

    def _split(
        self, encoded: EncodedRecording, recording: audio_io.Recording, members: Members, priors: Priors
    ) -> Iterator[Parts]:
        """Each stem, and last what they leave of the recording. Every stem's samples come from here."""
        if encoded.singer is None:
            return with_remainder(recording, self._masked(encoded, recording, members, priors))
        if list(members) == [_VOICE_STEM]:
            return split(recording, encoded.singer.masks)
        return with_remainder(
            recording, self._beside_singer(encoded, encoded.singer, recording, members, priors)
        )

    def _beside_singer(
        self,
        encoded: EncodedRecording,
        singer: Singer,
        recording: audio_io.Recording,
        members: Members,
        priors: Priors,
    ) -> Iterator[Parts]:
        """The instruments' stems from the backing, and the voice's from what the backing lacks."""
        backing, start = voice.backing_of(recording, singer), 0
        instruments = {name: [] if name == _VOICE_STEM else classes for name, classes in members.items()}
        for stems in self._masked(encoded, backing, instruments, priors):
            span = slice(start, start := start + stems.shape[1])
            if _VOICE_STEM in members:
                stems[list(members).index(_VOICE_STEM)] = recording.samples[span] - backing.samples[span]
            yield stems

    def _masked(
        self, encoded: EncodedRecording, recording: audio_io.Recording, members: Members, priors: Priors
    ) -> Iterator[Parts]:
        slots = list(priors) if any(members.values()) else []  # Silent stems need no network.
        groups = [[slots.index(i) for i in classes] for classes in members.values()]
        # The stereo filter needs the masks of the instruments that were not asked for, too.
        masking = encoded.masking({i: priors[i] for i in slots}, self.config.eval.refine_rounds)
        yield from masked_blocks(recording.centred()[0], *masking, groups=groups, spatial=True)


def _is_singer_alone(encoded: EncodedRecording, wanted: list[int]) -> bool:
    """Whether only a singer is asked for, so that the network need not run."""
    return encoded.singer is not None and wanted == [VOICE]


def _classes(members: Members) -> list[int]:
    return [i for classes in members.values() for i in classes]


def _each_alone(classes: list[int]) -> Members:
    return {INSTRUMENTS[i]: [i] for i in classes}


JOINTIST = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, BandModel
)
