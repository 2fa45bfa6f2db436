"""A recording into its beats, chords, key and tags, with a trained model."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.data.annotated.annotated_crops import AnalysisFormat
from jaxslots.data.songs.song import PEAK
from jaxslots.errors import JaxslotsError, check_choice, check_hint
from jaxslots.inference.batcher import Batcher, locked_property
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.model import Arrays, Variables
from jaxslots.inference.mono import Mono, read_mono
from jaxslots.inference.tuning import retune
from jaxslots.io import audio as audio_io
from jaxslots.io import display, progress
from jaxslots.models.analysis import compound, networks, partials, settings
from jaxslots.models.analysis.decoding import NO_BEAT, Decoder, Frames, Tags
from jaxslots.models.analysis.transcriber import Transcriber
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.music import harmony, note_table
from jaxslots.music.analysis import Analysis
from jaxslots.music.note_table import NoteTable
from jaxslots.music.tempo_map import METERS

_SILENT = 1e-3  # A frame's peak, against the recording's. A network would turn anything up to full level.
_SILENT_LOGIT = 2.0  # Of no chord and of no key.


class AnalysisOutputs(NamedTuple):
    """What `apply` returns: logits, or None where the model has no such head.

    In the fast design, beats have 50 frames a second, and chords and keys 12.5. In the paper's, all have 15.625.
    """

    beats: Float[Array, "batch quick"] | None
    downbeats: Float[Array, "batch quick"] | None  # That a beat in this frame would start a bar.
    chords: Float[Array, "batch slow 25"] | None  # The major triads from C, the minor ones, and none.
    keys: Float[Array, "batch slow 25"] | None
    tags: Float[Array, "batch tags"] | None  # Of `config.model.tags`.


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
        check_hint("tempo", tempo, (20, 400), "beats a minute")
        check_hint("meter", meter, METERS, "beats in a bar", whole=True)
        check_choice("kind of chords", chords, ("triads", "full"))
        source, form = audio_io.with_rate(audio, sample_rate), self.format
        sound = read_mono(source, form.rate)
        tuned = retune(sound, form.rate, tuning)
        notes = self._transcriber((tuned.sound[:], form.rate)) if form.roll_channels else None
        opening = audio_io.Audio(sound[: int(display.PLAYER_SECONDS * form.rate)][:, None], form.rate)
        frames, tags = self._predict(tuned.sound, notes, tuned.stretch)
        decoder = Decoder(frames, tags, form, self.config.eval, sound.seconds, tuned.stretch)
        beats, is_compound = decoder.beats(tempo, meter)
        return Analysis(
            sound.seconds,
            beats=beats,
            compound=is_compound,
            chords=decoder.chords(full=chords == "full"),
            keys=decoder.keys(),
            tags=decoder.tags(),
            tag_threshold=self.config.eval.tag_threshold,
            opening=opening,
            tuning=tuned.tuning,
        )

    @property
    def format(self) -> AnalysisFormat:
        """The rate and the frames of one chunk."""
        return networks.make_format(self.config)

    @property
    def sample_rate(self) -> int:  # type: ignore[override]
        return self.format.rate

    def forward(self, variables: Variables, sound: Float[Array, "batch samples"]) -> AnalysisOutputs:
        form, (batch, length) = self.format, sound.shape
        if form.roll_channels:
            raise JaxslotsError(
                "this model reads transcribed notes, so it is no pure function of a waveform; "
                "`apply` needs one that was trained with model.input=audio"
            )
        hop = form.hop * form.harmony_stride
        # The paper's networks take one length only.
        size = length + -length % hop if self.config.model.design == "fast" else form.samples
        sound *= PEAK / jnp.maximum(jnp.abs(sound).max(1, keepdims=True), 1e-10)
        clips = jnp.pad(sound, ((0, 0), (0, -length % size))).reshape(-1, size)
        logits = networks.predict(self.network, variables, {"sound": clips})[0]
        joined = {head: its.reshape(batch, -1, its.shape[-1]) for head, its in logits.items()}
        quick, slow = (-(-length // (form.hop * by)) for by in (form.beat_stride, form.harmony_stride))
        beats, downbeats = (
            joined["downbeat"][:, :quick].transpose(2, 0, 1) if "downbeat" in joined else (None, None)
        )
        chords, keys = (joined[head][:, :slow] if head in joined else None for head in ("chord", "key"))
        tags = joined["tagging"].mean(1) if "tagging" in joined else None
        return AnalysisOutputs(beats, downbeats, chords, keys, tags)

    def _predict(self, sound: Mono, notes: NoteTable | None, stretch: float) -> tuple[Frames, Tags | None]:
        """`notes` are the transcriber's, for a model that reads piano rolls. `stretch` is that of a retuned sound."""
        form, signal, tags = self.format, sound.at_peak(PEAK), []
        hop, size = form.hop * form.harmony_stride, form.frames // form.harmony_stride
        chunks = Chunks(len(signal), size, margin=size // 6, hop=hop, align_end=True)

        def example(number: int) -> tuple[Arrays, np.float32]:
            inputs = {"sound": chunks.read(signal, number)}
            if notes is not None:
                seconds = chunks.start(number) * hop / form.rate
                inputs |= form.events(note_table.excerpt(notes, seconds, seconds + form.samples / form.rate))
            return inputs, np.float32(stretch)

        parts, results = [], self._batcher.map(map(example, range(len(chunks))))
        for number, (frames, its_tags) in enumerate(progress.bar(results, "analysing", len(chunks))):
            parts.append(jax.tree.map(operator.itemgetter(chunks.kept_slice(number)), frames))
            if its_tags is not None and not frames.silent.all():
                tags.append((chunks.kept(number), its_tags))
        frames = jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
        return frames, tags if "tagging" in self.config.model.heads else None

    def _predict_chunk(
        self, variables: Variables, inputs: Arrays, stretch: Float[Array, " batch"]
    ) -> tuple[Frames, Float[Array, "batch tags"] | None]:
        form, sound = self.format, inputs["sound"]
        logits, _ = networks.predict(
            self.network, variables, {"sound": sound, **jax.vmap(form.rolls)(inputs)}
        )
        silent = jnp.abs(sound).reshape(len(sound), -1, form.hop * form.harmony_stride).max(2) < _SILENT
        nothing, frames = _SILENT_LOGIT * (np.arange(len(harmony.TRIADS)) == harmony.NONE), Frames(silent)
        if "downbeat" in logits:
            # A silent frame has no beat unless a sound follows at once.
            at_rest = silent & jnp.pad(silent[:, 1:], ((0, 0), (0, 1)), constant_values=True)
            beats, downbeats = jnp.unstack(logits["downbeat"].reshape(*silent.shape, -1, 2), axis=-1)
            attacks = compound.measure(sound, form).reshape(*silent.shape, form.harmony_stride, -1)
            frames = Frames(silent, jnp.where(at_rest[..., None], NO_BEAT, beats), downbeats, attacks)
        if "chord" in logits:
            measured = jax.vmap(functools.partial(partials.measure, form=form))(sound, stretch)
            chords = jnp.where(silent[..., None], nothing, logits["chord"])
            frames = frames._replace(chords=chords, partials=measured)
        if "key" in logits:
            frames = frames._replace(keys=jnp.where(silent[..., None], nothing, logits["key"]))
        return frames, logits.get("tagging")

    @locked_property
    def _batcher(self) -> Batcher:
        return Batcher(self._predict_chunk, self.weights)

    @locked_property
    def _transcriber(self) -> Transcriber:
        return Transcriber(self.config.data.transcriber)


ANALYSIS = Architecture(
    settings.default_config, settings.check, networks.make_network, networks.init, AnalysisModel
)
