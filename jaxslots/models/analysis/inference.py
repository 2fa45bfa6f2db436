"""A recording into its beats, chords, key and tags, with a trained model."""

import collections
from concurrent.futures import Future
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit, log_softmax

from jaxslots import display, progress
from jaxslots.audio import io
from jaxslots.audio.chunking import Chunks
from jaxslots.audio.mono import Mono, read_mono
from jaxslots.audio.tuning import STANDARD, retune
from jaxslots.data.annotated.annotated_crops import AnalysisFormat
from jaxslots.data.songs.song import PEAK
from jaxslots.models.analysis import beats, chords, networks, settings
from jaxslots.models.analysis.options import DEFAULTS, Options
from jaxslots.models.analysis.transcriber import Transcriber
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.batcher import Batcher, locked_property, prefetch
from jaxslots.music import harmony, note_table
from jaxslots.music.analysis import Analysis
from jaxslots.music.note_table import NoteTable

_SILENT = 1e-3  # A frame's peak, against the recording's. A network would turn anything up to full level.
_CERTAIN = 20.0  # A logit.


class AnalysisModel(NetworkModel):
    """A trained model of beats, chords, key or tags, such as the shipped `analysis`."""

    def analyze(
        self,
        audio: io.AudioLike | np.ndarray,
        sample_rate: int | None = None,
        *,
        tuning: float | None = None,
        tempo: float | None = None,
        meter: int | None = None,
        chords: str = "triads",
    ) -> Analysis:
        """What the model's heads find in a path, `(samples, sample_rate)`, or those as two arguments.

        `tuning` is the frequency of the recording's A, which by default is estimated. `tempo` is roughly the beats
        in a minute, and `meter` the beats in a bar.
        """
        options = Options(tempo, meter, chords)
        source, form = io.with_rate(audio, sample_rate), self.format
        sound = read_mono(source, form.rate)
        tuned = retune(sound, form.rate, tuning)
        notes = self._transcriber((tuned.sound[:], form.rate)) if form.roll_channels else None
        opening = io.Audio(sound[: int(display.PLAYER_SECONDS * form.rate)][:, None], form.rate)
        return self.decode(self.logits(tuned.sound, notes), sound.seconds, opening, tuned.tuning, options)

    @property
    def format(self) -> AnalysisFormat:
        """The rate and the frames of one chunk."""
        return networks.make_format(self.config)

    @locked_property
    def _batcher(self) -> Batcher:
        return Batcher(
            lambda variables, inputs: networks.predict(self.network, variables, inputs)[0], self.variables
        )

    @locked_property
    def _transcriber(self) -> Transcriber:
        return Transcriber(self.config.data.transcriber)

    def logits(self, sound: Mono, notes: NoteTable | None) -> dict[str, np.ndarray]:
        """Each head's logits along the recording; for tags, a row for each chunk that is not silent.

        `notes` are the transcriber's, for a model that reads piano rolls.
        """
        form, signal = self.format, sound.at_peak(PEAK)
        hop, size = form.hop * form.harmony_stride, form.frames // form.harmony_stride
        chunks = Chunks(len(signal), size, margin=size // 6, hop=hop, align_end=True)

        def submit(number: int) -> tuple[Bool[np.ndarray, " time"], Future]:
            """Which of a chunk's frames are silent, and its logits."""
            inputs = {"sound": chunks.read(signal, number)}
            if notes is not None:
                seconds = chunks.start(number) * hop / form.rate
                inputs |= form.rolls(note_table.excerpt(notes, seconds, seconds + form.samples / form.rate))
            silent = np.abs(inputs["sound"]).reshape(size, -1).max(1) < _SILENT
            return silent, self._batcher.submit(inputs)

        parts = collections.defaultdict(list)
        submitted = prefetch(map(submit, range(len(chunks))), self._batcher.in_flight)
        for number, (silent, future) in enumerate(progress.bar(submitted, "analysing", len(chunks))):
            for head, logits in future.result().items():
                if head == "tagging":
                    parts[head].append(logits[None][: int(not silent.all())])
                else:
                    by_frame = np.array(logits).reshape(size, -1, logits.shape[-1])
                    _silence(head, by_frame, silent)
                    parts[head].append(by_frame[chunks.kept_slice(number)].reshape(-1, logits.shape[-1]))
        return {head: np.concatenate(rows) for head, rows in parts.items()}

    def decode(
        self,
        logits: dict[str, np.ndarray],
        seconds: float,
        opening: io.Audio | None = None,
        tuning: float = STANDARD,
        options: Options = DEFAULTS,
    ) -> Analysis:
        """The result of `logits` as beats, chords, a key and tags. `opening` is the audio that a notebook plays.

        The logits are of the recording brought to A = 440 Hz from `tuning`. The result has the recording's own times.
        """
        form, penalties, stretch = self.format, self.config.eval, tuning / STANDARD
        found: dict[str, Any] = {}
        if (curves := logits.get("downbeat")) is not None:
            times, wanted = (
                form.times(form.beat_stride, len(curves)) / stretch,
                np.arange(0, seconds, 1 / beats.RATE),
            )
            even = np.stack([np.interp(wanted, times, curve) for curve in curves.T], 1)
            meters = penalties.meters if options.meter is None else (options.meter,)
            found["beats"] = beats.Tracker(meters, penalties.steadiness, options.tempo)(even)
        if (scores := logits.get("chord")) is not None:
            times = form.times(form.harmony_stride, len(scores)) / stretch
            found["chords"] = chords.spans(chords.viterbi(scores, penalties.chord_change), times, seconds)
        if (scores := logits.get("key")) is not None:
            found["key"] = _key(scores)
        if (scores := logits.get("tagging")) is not None:
            # A genre holds throughout, but an instrument may play in one chunk alone.
            likely = (
                (expit(scores).mean(0) + expit(scores).max(0)) / 2
                if len(scores)
                else np.zeros(len(form.tags))
            )
            found["tags"] = dict(zip(form.tags, likely.tolist(), strict=True))
        return Analysis(
            seconds, tag_threshold=penalties.tag_threshold, opening=opening, tuning=tuning, **found
        )


def _silence(head: str, logits: Float[np.ndarray, "time within classes"], silent: np.ndarray) -> None:
    """A silent frame has no chord and no key. It has no beat unless a sound follows at once."""
    if head == "downbeat":
        logits[silent & np.r_[silent[1:], True], :, 0] = -_CERTAIN / 4
    else:
        logits[silent] = _CERTAIN / 10 * (np.arange(logits.shape[-1]) == harmony.NONE)


def _key(logits: Float[np.ndarray, "time 25"]) -> str:
    sounding = logits[logits.argmax(1) != harmony.NONE, : harmony.NONE]
    return harmony.TRIADS[np.exp(log_softmax(sounding, 1)).sum(0).argmax() if len(sounding) else harmony.NONE]


ANALYSIS = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, AnalysisModel
)
