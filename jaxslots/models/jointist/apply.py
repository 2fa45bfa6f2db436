"""Applies a network to a whole recording, chunk by chunk.

It takes two passes. The first encodes every chunk and finds the instruments. The second predicts their rolls or masks.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots.audio.masking import MaskFunction, bands_to_bins, frames_to_times
from jaxslots.data.songs.song import PEAK, RATE
from jaxslots.decoding.bent_notes import join_bent_notes
from jaxslots.dsp.filterbanks import triangles
from jaxslots.inference.batcher import Batcher, prefetch
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.model import Variables
from jaxslots.inference.mono import Mono
from jaxslots.inference.tuning import retune
from jaxslots.io import progress
from jaxslots.io.buffer import ArrayCache, Buffer
from jaxslots.models.jointist import refinement
from jaxslots.models.jointist.adaptation import adapt
from jaxslots.models.jointist.base import Encoding, JointistNetwork
from jaxslots.models.jointist.decoding import InstrumentRolls, decode
from jaxslots.models.shared.singer import Singer
from jaxslots.music import note_table, rolls
from jaxslots.music.contours import Contour
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, NO_INSTRUMENT, VOICE
from jaxslots.music.note_table import NoteTable

# The instrument classes to predict, in the order of their slots, each with its prior.
Priors = Mapping[int, float]
Outputs = dict[str, Float[np.ndarray, "slots time width"]]  # Fields of `Predictions`, by name.

# The instruments are padded to one of these numbers, so that few shapes are compiled.
_SLOT_COUNTS = (12, len(INSTRUMENTS))
# So many encodings stay in memory between the passes. The others are cached on disk, or computed again.
_CHUNKS_IN_MEMORY = 64
# Adaptation gets the embeddings of this many chunks, or as many drawn from all of a longer recording.
_ADAPTED_CHUNKS = 192
_SECTION_CHUNKS = 24  # Masks are refined in sections of up to two minutes.
_VIBRATO_KEYS = 3  # A wide vibrato divides its onset among so many.
_SILENT = 1e-4  # A chunk's peak against the recording's. The networks would turn anything up to full level.


class Masking(NamedTuple):
    """Masks, and the STFT that they are meant for."""

    masks: MaskFunction
    window_seconds: float
    hop_seconds: float


class _Request(NamedTuple):
    readout: Float[np.ndarray, "slots dim"]
    widths: Mapping[str, int]  # The fields of `Predictions` to compute, each with the size of its last axis.


class CompiledNetwork:
    """A network with its weights. Its methods are compiled once, and batched across recordings."""

    def __init__(self, network: JointistNetwork, variables: Variables) -> None:
        def encode(variables: Variables, mixture: Float[Array, "batch samples"]) -> Encoding:
            encoding = network.apply(variables, mixture, method="encode")
            # A scalar stands in for a part of the encoding that was dropped. It needs a batch axis too.
            return jax.tree.map(lambda part: part if part.ndim else jnp.full(len(mixture), part), encoding)

        self.network, self._variables = network, variables
        self.readout = np.asarray(jax.jit(functools.partial(network.apply, method="readout"))(variables))
        self.encoder = Batcher(encode, variables, compile_quickly=network.whole_band)
        self._predictors: dict[tuple[str, ...], Batcher] = {}

    def predictor(self, names: tuple[str, ...]) -> Batcher:
        """The network's `predict`, which computes only these fields."""

        def predict(variables: Variables, *inputs: Any) -> dict[str, jax.Array]:
            predictions: Any = self.network.apply(variables, *inputs, method="predict")
            return {name: getattr(predictions, name) for name in names}

        if known := self._predictors.get(names):
            return known
        # Of two threads that make one at the same time, both get the first.
        batcher = Batcher(predict, self._variables, compile_quickly=self.network.whole_band)
        return self._predictors.setdefault(names, batcher)


class EncodedRecording:
    """A recording at 16 kHz, from which the presence, rolls and masks of instruments are predicted.

    Chunks are encoded when they are first needed. `true_notes` are for a model with `model.roll=truth`.

    The network hears `tuned.sound`, the recording brought to A = 440 Hz from `tuning`, which by default is estimated.
    Rolls are in the frames of that sound. Notes and masks have the recording's own times and frequencies.

    With a `singer`, `mono` is the backing. The class "voice" is then the singer's, and not the network's to predict.
    """

    def __init__(
        self,
        compiled: CompiledNetwork,
        mono: Mono,
        true_notes: NoteTable | None = None,
        tuning: float | None = None,
        singer: Singer | None = None,
    ) -> None:
        self._compiled, self._true_notes, self.singer = compiled, true_notes, singer
        self.tuned = retune(mono, RATE, tuning)
        self._signal = self.tuned.sound.at_peak(PEAK)
        self.network = network = compiled.network
        self.frame_rate, self.seconds = RATE / network.hop, mono.seconds
        lead = network.margin_frames if network.whole_band else 0
        self.chunks = Chunks(
            len(self._signal), network.chunk_frames, network.margin_frames, network.hop, lead
        )
        self._in_memory: dict[int, Future[Encoding] | None] = {}
        self._on_disk, self._structure = ArrayCache(), jax.tree.structure(None)
        self._known_summaries: list[Any] | None = None

    @property
    def presence(self) -> Float[np.ndarray, " classes"]:
        """The probability that each instrument class plays."""
        by_chunk = [summary.present for summary in self._summaries]
        presence = self.network.song_presence(np.stack(by_chunk)) if by_chunk else np.zeros(len(INSTRUMENTS))
        if self.singer is not None:
            presence[VOICE] = self.singer.probability
        return presence

    def rolls(self, priors: Priors) -> InstrumentRolls:
        """The piano rolls of these instruments, over the whole recording."""
        names = InstrumentRolls._fields if self.network.whole_band else ("onset", "frame")
        buffers = {name: Buffer((_slots_of(name, len(priors)), rolls.KEYS)) for name in names}
        if priors:
            request = _Request(self._readout(priors, adapted=True), dict.fromkeys(names, rolls.KEYS))
            for outputs in progress.bar(self._predict(priors, request), "transcribing", len(self.chunks)):
                for name, roll in outputs.items():
                    buffers[name].append(roll.swapaxes(0, 1))
        return InstrumentRolls(**buffers)

    def notes(
        self, priors: Priors, onset_threshold: float, frame_threshold: float
    ) -> tuple[NoteTable, list[Contour]]:
        """The notes of these instruments, and the contours of those that bend."""
        predicted, stretch = self.rolls(priors), self.tuned.stretch
        notes, candidates = (
            decode(predicted, list(priors), self.frame_rate, threshold, frame_threshold)
            for threshold in (onset_threshold, onset_threshold / _VIBRATO_KEYS)
        )
        notes, contours = join_bent_notes(notes, self._signal, RATE, candidates)
        return note_table.sped_up(notes, stretch), [c._replace(times=c.times / stretch) for c in contours]

    def masking(self, priors: Priors, rounds: int) -> Masking:
        """The masks of these instruments, after `rounds` of refinement.

        They must be asked for in order of time: chunks before the start of the last request are dropped.
        """
        window, hop = self.network.mask_window, self.network.hop
        if rounds and priors and "T" in self.network.modules:
            bands, upcoming = refinement.HERTZ, enumerate(self._refined_masks(priors, rounds))
            window, hop = refinement.WINDOW, hop * refinement.WINDOW // window
        else:
            bands = self.network.band_hertz()
            upcoming = enumerate(outputs["masks"] for outputs in self._mask_outputs(priors))
        masks: dict[int, np.ndarray] = {}
        to_bins = functools.cache(functools.partial(bands_to_bins, bands))

        def interpolate(hertz: np.ndarray, seconds: np.ndarray) -> Float[np.ndarray, "slots bins time"]:
            places = (seconds * self.tuned.stretch * self.frame_rate).clip(0, self.chunks.frames - 1)
            first = self.chunks.containing(int(places[0]))
            last = self.chunks.containing(math.ceil(places[-1]))
            while last not in masks:
                masks.update([next(upcoming)])
            for number in range(min(masks), first):
                del masks[number]
            joined = np.concatenate([masks[number] for number in range(first, last + 1)], 1)
            in_time = frames_to_times(joined, places - self.chunks.kept(first).start)
            return (in_time @ to_bins(len(hertz), hertz[-1] / self.tuned.stretch)).swapaxes(1, 2)

        return Masking(interpolate, window / RATE, hop / RATE)

    def _encode(self, number: int) -> Encoding | None:
        """None for a silent chunk. The next few are started too."""
        if number in self._on_disk:
            return jax.tree.unflatten(self._structure, self._on_disk[number])
        encoder = self._compiled.encoder
        soon = range(len(self.chunks))[number : number + 1 + encoder.in_flight]
        self._in_memory = {
            n: future for n, future in self._in_memory.items() if n < _CHUNKS_IN_MEMORY or n in soon
        }
        for n in soon:
            if n not in self._in_memory and n not in self._on_disk:
                samples = self.chunks.read(self._signal, n)
                is_silent = np.abs(samples).max() <= _SILENT * PEAK
                self._in_memory[n] = None if is_silent else encoder.submit(samples)
        future = self._in_memory[number]
        return None if future is None else future.result()

    @property
    def _summaries(self) -> list[Any]:
        # Before Python 3.12, `cached_property` has one lock for all instances, and recordings would take turns.
        if self._known_summaries is None:
            self._known_summaries = self._summarise()
        return self._known_summaries

    def _summarise(self) -> list[Any]:
        """The first pass. Returns the encoding of each chunk that is not silent, without its activations."""
        summaries, stride = [], math.ceil(len(self.chunks) / _ADAPTED_CHUNKS)
        for number in progress.bar(range(len(self.chunks)), "encoding"):
            if (encoding := self._encode(number)) is None:
                continue
            if number >= _CHUNKS_IN_MEMORY:
                arrays, self._structure = jax.tree.flatten(encoding)
                self._on_disk.offer(number, arrays)
            summary = encoding._replace(activations=None)
            if summary.embeddings is not None:
                count = max(len(summary.embeddings) // stride, 1)
                summary = summary._replace(embeddings=summary.embeddings[::stride][:count])
            summaries.append(jax.tree.map(np.array, summary))  # Copies let go of the device's buffers.
        return summaries

    def _readout(self, priors: Priors, adapted: bool) -> Float[np.ndarray, "slots dim"]:
        classes, values = np.array(list(priors), int), np.array(list(priors.values()))
        readout, pitched = self._compiled.readout[classes], classes != DRUMS
        readout[:, -1] += np.log(values)
        if adapted and self.network.whole_band and self._summaries:
            embeddings = np.concatenate([summary.embeddings for summary in self._summaries])
            count = len(embeddings) // len(self._summaries)
            weights = np.repeat([summary.total_weight / count for summary in self._summaries], count)
            readout[pitched] = adapt(embeddings, weights, readout[pitched], np.log(values[pitched]))
        return readout

    def _predict(self, priors: Priors, request: _Request) -> Iterator[Outputs]:
        """The second pass: the kept frames of each chunk in turn."""
        submitted = (self._submit(number, priors, request) for number in range(len(self.chunks)))
        for number, groups in enumerate(prefetch(submitted, self._compiled.encoder.in_flight)):
            yield self._collect(number, len(priors), groups, request)

    def _submit(self, number: int, priors: Priors, request: _Request) -> list[Future[Outputs]]:
        """A future for each group of slots that the network takes together. A silent chunk has none."""
        if not priors or (encoding := self._encode(number)) is None:
            return []
        size = next(n for n in _SLOT_COUNTS if n >= len(priors)) if self.network.whole_band else 1
        padding = -len(priors) % size
        groups = np.array([*priors, *[NO_INSTRUMENT] * padding], np.int32).reshape(-1, size)
        readouts = np.pad(request.readout, ((0, padding), (0, 0))).reshape(*groups.shape, -1)
        predictor, start = self._compiled.predictor(tuple(request.widths)), self.chunks.start(number)
        return [
            predictor.submit(encoding.activations, classes, readout, self._true_roll(classes, start))
            for classes, readout in zip(groups, readouts, strict=True)
        ]

    def _collect(self, number: int, slots: int, groups: list[Future[Outputs]], request: _Request) -> Outputs:
        outputs = {}
        for name, width in request.widths.items():
            if groups:
                joined = np.concatenate([group.result()[name] for group in groups])
                outputs[name] = joined.reshape(-1, *joined.shape[-2:])[:slots, self.chunks.kept_slice(number)]
            else:
                shape = (_slots_of(name, slots), len(self.chunks.kept(number)), width)
                outputs[name] = np.zeros(shape, np.float32)
        return outputs

    def _true_roll(self, classes: np.ndarray, start: int) -> Float[np.ndarray, "slots time keys"]:
        frames, rate = self.network.frames(self.chunks.size * self.network.hop), self.frame_rate
        roll = np.zeros((len(classes), frames, rolls.KEYS), np.float32)
        if self.network.roll == "truth" and self._true_notes is not None:
            rate *= self.tuned.stretch
            notes = note_table.excerpt(self._true_notes, start / rate, (start + frames) / rate)
            for slot, instrument in enumerate(classes):
                own = rolls.to_rolls(notes[notes["instrument"] == instrument], frames, rate)
                roll[slot] = own.onset if instrument == DRUMS else own.frame
        return roll

    def _mask_outputs(self, priors: Priors, *roll_names: str) -> Iterator[Outputs]:
        widths = {"masks": len(self.network.band_hertz()), **dict.fromkeys(roll_names, rolls.KEYS)}
        # The adapted readout makes hard choices. Masks are better with the network's own soft ones.
        return self._predict(priors, _Request(self._readout(priors, adapted=False), widths))

    def _refined_masks(self, priors: Priors, rounds: int) -> Iterator[refinement.Masks]:
        """The kept frames of each chunk in turn, in the refinement's bands."""
        outputs = self._mask_outputs(priors, "onset", "frame")
        hertz, is_drums = refinement.HERTZ, np.array(list(priors)) == DRUMS
        to_finer_bands = triangles(hertz, self.network.band_hertz()).T

        def refined(numbers: np.ndarray) -> list[refinement.Masks]:
            kept = [self.chunks.kept(number) for number in numbers]
            inputs = (
                (its["masks"] @ to_finer_bands, its["onset"], its["frame"])
                for its in itertools.islice(outputs, len(kept))
            )
            masks, onset, frame = (np.concatenate(column, 1) for column in zip(*inputs, strict=True))
            power = np.concatenate([refinement.band_power(self._signal, frames) for frames in kept])
            masks = refinement.refine(masks, power, hertz, onset, frame, is_drums, rounds)
            return np.split(masks, [frames.start - kept[0].start for frames in kept[1:]], 1)

        sections = np.array_split(np.arange(len(self.chunks)), math.ceil(len(self.chunks) / _SECTION_CHUNKS))
        return itertools.chain.from_iterable(map(refined, sections))


def _slots_of(field: str, instruments: int) -> int:
    """Every field has a slot for each instrument, but "unison", which has one for all."""
    return 1 if field == "unison" else instruments
