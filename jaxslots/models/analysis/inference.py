"""A recording into its beats, chords, key and tags, with a trained model."""

import collections
from concurrent.futures import Future

import numpy as np
from jaxtyping import Float

from jaxslots.data.annotated.annotated_crops import AnalysisFormat
from jaxslots.data.songs.song import PEAK
from jaxslots.inference.batcher import Batcher, locked_property, prefetch
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.mono import Mono, read_mono
from jaxslots.inference.tuning import retune
from jaxslots.io import audio as audio_io
from jaxslots.io import display, progress
from jaxslots.models.analysis import networks, partials, settings
from jaxslots.models.analysis.decoding import NO_BEAT, Decoder
from jaxslots.models.analysis.options import DEFAULTS, Options
from jaxslots.models.analysis.transcriber import Transcriber
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.music import harmony, note_table
from jaxslots.music.analysis import Analysis
from jaxslots.music.note_table import NoteTable
from jaxslots.music.tuning import STANDARD

_SILENT = 1e-3  # A frame's peak, against the recording's. A network would turn anything up to full level.
_SILENT_LOGIT = 2.0  # Of no chord and of no key.


class AnalysisModel(NetworkModel):
    """A trained model of beats, chords, key or tags, such as the shipped `analysis`."""

    def analyze(
        self,
        audio: audio_io.AudioLike | np.ndarray,
        sample_rate: int | None = None,
        *,
        tuning: float | None = None,
        tempo: float | None = None,
        meter: int | None = None,
        chords: str = "triads",
    ) -> Analysis:
        """What the model's heads find in a path, `(samples, sample_rate)`, or those as two arguments.

        `tuning` is the frequency of the recording's A, which by default is estimated. `tempo` is roughly the beats
        in a minute, and `meter` the beats in a bar. `chords` is "triads", or "full" for sevenths and inversions too.
        """
        options = Options(tempo, meter, chords)
        source, form = audio_io.with_rate(audio, sample_rate), self.format
        sound = read_mono(source, form.rate)
        tuned = retune(sound, form.rate, tuning)
        notes = self._transcriber((tuned.sound[:], form.rate)) if form.roll_channels else None
        opening = audio_io.Audio(sound[: int(display.PLAYER_SECONDS * form.rate)][:, None], form.rate)
        logits = self.logits(tuned.sound, notes, tuned.stretch)
        return self.decode(logits, sound.seconds, opening, tuned.tuning, options)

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

    def logits(self, sound: Mono, notes: NoteTable | None, stretch: float = 1.0) -> dict[str, np.ndarray]:
        """Each head's logits along the recording; for tags, a row for each chunk that is not silent.

        With chords come the "partials" of each frame, and with tags the "tagged_frames" at which each row starts and
        stops. `notes` are the transcriber's, for a model that reads piano rolls. `stretch` is that of a retuned sound.
        """
        form, signal = self.format, sound.at_peak(PEAK)
        hop, size = form.hop * form.harmony_stride, form.frames // form.harmony_stride
        chunks = Chunks(len(signal), size, margin=size // 6, hop=hop, align_end=True)
        chordal = "chord" in self.config.model.heads

        def submit(number: int) -> tuple[partials.Partials, Future]:
            """A chunk's partials, and its logits."""
            inputs = {"sound": chunks.read(signal, number)}
            if notes is not None:
                seconds = chunks.start(number) * hop / form.rate
                inputs |= form.rolls(note_table.excerpt(notes, seconds, seconds + form.samples / form.rate))
            future = self._batcher.submit(inputs)
            measured = (
                partials.measure(inputs["sound"], form, stretch)
                if chordal
                else np.zeros(size, partials.FRAME)
            )
            measured["silent"] = np.abs(inputs["sound"]).reshape(size, -1).max(1) < _SILENT
            return measured, future

        parts = collections.defaultdict(list)
        submitted = prefetch(map(submit, range(len(chunks))), self._batcher.in_flight)
        for number, (measured, future) in enumerate(progress.bar(submitted, "analysing", len(chunks))):
            silent, kept = measured["silent"], chunks.kept(number)
            if chordal:
                parts["partials"].append(measured[chunks.kept_slice(number)])
            for head, logits in future.result().items():
                if head == "tagging":
                    count = int(not silent.all())
                    parts[head].append(logits[None][:count])
                    parts["tagged_frames"].append(np.array([[kept.start, kept.stop]])[:count])
                else:
                    by_frame = np.array(logits).reshape(size, -1, logits.shape[-1])
                    _silence(head, by_frame, silent)
                    parts[head].append(by_frame[chunks.kept_slice(number)].reshape(-1, logits.shape[-1]))
        return {head: np.concatenate(rows) for head, rows in parts.items()}

    def decode(
        self,
        logits: dict[str, np.ndarray],
        seconds: float,
        opening: audio_io.Audio | None = None,
        tuning: float = STANDARD,
        options: Options = DEFAULTS,
    ) -> Analysis:
        """The result of `logits` as beats, chords, a key and tags. `opening` is the audio that a notebook plays.

        The logits are of the recording brought to A = 440 Hz from `tuning`. The result has the recording's own times.
        """
        decoder = Decoder(logits, self.format, self.config.eval, seconds, tuning / STANDARD)
        return Analysis(
            seconds,
            beats=decoder.beats(options.tempo, options.meter),
            chords=decoder.chords(full=options.chords == "full"),
            keys=decoder.keys(),
            tags=decoder.tags(),
            tag_threshold=self.config.eval.tag_threshold,
            opening=opening,
            tuning=tuning,
        )


def _silence(head: str, logits: Float[np.ndarray, "time within classes"], silent: np.ndarray) -> None:
    """A silent frame has no chord and no key. It has no beat unless a sound follows at once."""
    if head == "downbeat":
        logits[silent & np.r_[silent[1:], True], :, 0] = NO_BEAT
    else:
        logits[silent] = _SILENT_LOGIT * (np.arange(logits.shape[-1]) == harmony.NONE)


ANALYSIS = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, AnalysisModel
)
