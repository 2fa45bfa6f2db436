"""A network's passes over one recording.

The first encodes every chunk, and finds the instruments and the onsets. For stems, a second turns the encodings, which
have stayed on the device, into those instruments' masks.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from jaxslots.data.songs.song import PEAK
from jaxslots.decoding.bent_notes import join_bent_notes
from jaxslots.decoding.notes import SILENT_FRAME
from jaxslots.inference.activations import Activations, Budget
from jaxslots.inference.batcher import prefetch
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.masking import Masks
from jaxslots.inference.mono import Mono
from jaxslots.inference.peaks import join_peaks
from jaxslots.inference.programs import Program, fetch
from jaxslots.inference.ridges import find_ridges
from jaxslots.inference.tuning import retune
from jaxslots.io import progress
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import Signal
from jaxslots.models.jointist import adaptation, decoding, recognition, refinement
from jaxslots.models.jointist.compiled import CompiledNetwork
from jaxslots.models.jointist.decoding import Onsets
from jaxslots.models.jointist.fast import EMBEDDING_SIZE
from jaxslots.models.shared.singer import Singer
from jaxslots.music import note_table, rolls
from jaxslots.music.contours import Contour
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, NO_INSTRUMENT, VOICE
from jaxslots.music.note_table import NoteTable

# The instrument classes to predict, in the order of their slots, each with its prior.
Priors = dict[int, float]
# For each chunk, the arguments of `predict` for each group of slots that the network takes together.
Inputs = Iterator[list[tuple] | None]

_SLOT_STEP = 6  # A band is padded to a multiple of this, so that few shapes are compiled.
_SILENT = 1e-4 * PEAK  # A chunk's peak. The networks would turn anything up to full level.
_LEAD_SECONDS = 0.25  # Of silence, against which a note that sounds from the first sample has an onset.


class EncodedRecording:
    """A recording at 16 kHz, and what a network finds in it. Chunks are encoded when they are first needed.

    The network hears `tuned.sound`, the recording brought to A = 440 Hz from `tuning`, which by default is estimated.
    Notes and masks have the recording's own times and frequencies.

    With a `singer`, `mono` is the backing. The class "voice" is then the singer's, and not the network's to predict.
    Encodings are held for `masks` while `budget` has room. `threshold` replaces the settings' for onsets.
    """

    def __init__(
        self,
        compiled: CompiledNetwork,
        settings: ConfigDict,
        mono: Mono,
        singer: Singer | None,
        budget: Budget | None,
        tuning: float | None,
        threshold: float | None,
    ) -> None:
        self._compiled, self._network, self._settings = compiled, compiled.network, settings
        self.singer, self.seconds, self.tuned = singer, mono.seconds, retune(mono, RATE, tuning)
        self._sound, self._threshold = self.tuned.sound.at_peak(PEAK), threshold or settings.onset_threshold
        lowest = min(self._threshold, settings.onset_threshold)  # The instruments depend on the latter.
        self._thresholds = np.array([lowest, settings.frame_threshold], np.float32)
        size, margin, hop = self._network.chunk_frames, self._network.margin_frames, self._network.hop
        self._chunks = Chunks(len(self._sound), size, margin, hop, lead=margin * self._network.whole_band)
        example = functools.partial(_example, self._chunks, self._sound, self._thresholds)
        self._encodings = Activations(compiled.encoder, example, len(self._chunks), budget)
        self._known: tuple[Float[np.ndarray, " classes"], Onsets | None] | None = None

    @property
    def presence(self) -> Float[np.ndarray, " classes"]:
        """The probability that each instrument class plays."""
        return self._first_pass()[0]

    @property
    def instruments(self) -> list[int]:
        """The classes that count as playing. The likeliest comes first."""
        presence, onsets = self._first_pass()
        return recognition.playing(
            presence, onsets and onsets.pitched, self.singer is not None, self._settings
        )

    def notes(self, priors: Priors) -> tuple[NoteTable, list[Contour]]:
        """The notes of these instruments, and the contours of those that bend."""
        rate, stretch, notes = self._compiled.frame_rate, self.tuned.stretch, []
        faint: list[NoteTable] = []
        for own, onsets in self._onsets(priors):
            if DRUMS in own:
                notes.append(decoding.drum_notes(onsets.strokes, rate, self._threshold))
            if pitched := {i: prior for i, prior in own.items() if i != DRUMS}:
                shares = adaptation.shares(onsets.pitched.values[:, 2:], onsets.pitched.strength, pitched)
                sure, candidates = decoding.pitched_notes(
                    onsets, shares, list(pitched), rate, self._threshold
                )
                notes, faint = [*notes, sure], [*faint, candidates]
        ridges = functools.partial(find_ridges, self._sound, RATE)
        joined, contours = join_bent_notes(note_table.join(notes), ridges, note_table.join(faint))
        return note_table.sped_up(joined, stretch), [c._replace(times=c.times / stretch) for c in contours]

    def masks(self, priors: Priors, groups: Sequence[Sequence[int]], true_notes: NoteTable | None) -> Masks:
        """A stage of `split`, with a part for each group of these classes. `true_notes` are for `model.roll=truth`."""
        network, stretch, inputs = self._network, self.tuned.stretch, self._inputs(priors, true_notes)
        if self._settings.refine_rounds and "T" in network.modules:
            chunks = Chunks(self._chunks.length, self._chunks.stride, 0, network.hop)
            results, bands, window = self._refined(inputs, priors), refinement.HERTZ, refinement.WINDOW
        else:
            chunks, results = self._chunks, self._unrefined(inputs, priors)
            bands, window = network.band_hertz(), network.mask_window
        return Masks(
            chunks,
            results,
            len(priors),
            frame_rate=self._compiled.frame_rate * stretch,
            band_hertz=bands * stretch,
            window_seconds=window / RATE,
            hop_seconds=window * network.hop / network.mask_window / RATE,
            groups=[[list(priors).index(i) for i in group] for group in groups],
        )

    def _refined(self, inputs: Inputs, priors: Priors) -> Iterator[Array | None]:
        examples = (
            (self._chunks.read(self._sound, n), *its[0]) if its else None for n, its in enumerate(inputs)
        )
        evidence, is_drums = self._compiled.witness.map(examples), np.array(list(priors)) == DRUMS
        return refinement.refine(evidence, len(self._chunks), is_drums, self._settings.refine_rounds)

    def _unrefined(self, inputs: Inputs, priors: Priors) -> Iterator[Array | None]:
        masker = self._compiled.masker
        submitted = ([masker.submit(*group) for group in its or ()] for its in inputs)
        for groups in prefetch(submitted, masker.in_flight):
            yield _join_slots([group.result() for group in groups], count=len(priors)) if groups else None

    def _first_pass(self) -> tuple[Float[np.ndarray, " classes"], Onsets | None]:
        # Before Python 3.12, `cached_property` has one lock for all instances, and recordings would take turns.
        if self._known is not None:
            return self._known
        present, onsets = [], None

        def found() -> Iterator[tuple | None]:
            for chunk in self._encodings:
                if chunk is not None and chunk.present is not None:
                    present.append(fetch(chunk.present))
                yield chunk and fetch(chunk.found)

        if self._network.whole_band and "T" in self._network.modules:
            rate = self._compiled.frame_rate
            onsets = Onsets.of(*join_peaks(self._chunks, found(), SILENT_FRAME, rate, 2 + EMBEDDING_SIZE))
        else:
            list(progress.bar(found(), "recognising", len(self._chunks)))
        presence = np.array(self._network.song_presence(np.stack(present or [np.zeros(len(INSTRUMENTS))])))
        if self.singer is not None:
            presence[VOICE] = self.singer.probability
        self._known = presence, onsets
        return self._known

    def _onsets(self, priors: Priors) -> Iterator[tuple[Priors, Onsets]]:
        """The instruments that share each set of onsets: all of them, or in the paper's design, one."""
        if self._network.whole_band and priors:
            yield priors, self._first_pass()[1]  # type: ignore[misc]
            return
        rate = self._compiled.frame_rate
        chunks = dataclasses.replace(self._chunks, lead=round(_LEAD_SECONDS * rate))
        for i, prior in priors.items():
            examples = (
                its and (*its, np.int32(i), self._thresholds) for its in chunks.examples(self._sound, _SILENT)
            )
            found = self._compiled.transcriber.map(examples)
            yield {i: prior}, Onsets.of(*join_peaks(chunks, found, SILENT_FRAME, rate, 2))

    def _inputs(self, priors: Priors, true_notes: NoteTable | None) -> Inputs:
        size = len(priors) + -len(priors) % _SLOT_STEP if self._network.whole_band else 1
        padding = -len(priors) % size
        classes = np.array([*priors, *[NO_INSTRUMENT] * padding], np.int32).reshape(-1, size)
        weights = np.array([*priors.values(), *[1] * padding], np.float32).reshape(-1, size)
        for number, chunk in enumerate(self._encodings):
            yield chunk and [
                (chunk.activations, own, prior, self._true_roll(true_notes, own, number))
                for own, prior in zip(classes, weights, strict=True)
            ]

    def _true_roll(
        self, notes: NoteTable | None, classes: np.ndarray, number: int
    ) -> Float[np.ndarray, "slots time keys"] | None:
        if self._network.roll != "truth":
            return None
        start, frames = self._chunks.start(number), self._network.frames(self._chunks.size * self._chunks.hop)
        rate = self._compiled.frame_rate * self.tuned.stretch
        near = note_table.excerpt(
            note_table.EMPTY if notes is None else notes, start / rate, (start + frames) / rate
        )
        each = (rolls.to_rolls(near[near["instrument"] == i], frames, rate) for i in classes)
        return np.stack(
            [own.onset if i == DRUMS else own.frame for i, own in zip(classes, each, strict=True)]
        )


def _example(chunks: Chunks, sound: Signal, thresholds: np.ndarray, number: int) -> tuple | None:
    example = chunks.example(sound, number, _SILENT)
    return example and (*example, thresholds)


@Program
def _join_slots(
    groups: list[Float[Array, "slots time bands"]], *, count: int
) -> Float[Array, "count time bands"]:
    return jnp.concatenate(groups)[:count]
