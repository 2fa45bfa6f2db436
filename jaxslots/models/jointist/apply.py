"""A network's pass over a whole recording, window by window."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxslots import progress
from jaxslots.audio.buffer import ArrayCache, Buffer
from jaxslots.audio.masking import Shares
from jaxslots.audio.mono import Mono
from jaxslots.audio.spectrogram import triangles
from jaxslots.audio.windows import Windows, cut
from jaxslots.data.songs.song import PEAK, RATE
from jaxslots.models.batcher import Batcher, prefetch
from jaxslots.models.jointist.adaptation import adapt
from jaxslots.models.jointist.base import Encoding, JointistNetwork
from jaxslots.models.jointist.decoding import InstrumentRolls
from jaxslots.models.jointist.refinement import refine
from jaxslots.music import note_table, rolls
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, NO_INSTRUMENT
from jaxslots.music.note_table import NoteTable
from jaxslots.training.task import Variables

Lineup = Mapping[int, float]  # Each instrument's prior.
Picked = dict[str, Float[np.ndarray, "slots time width"]]  # Fields of `Predictions`, by name.

# A line-up is filled up to one of these, so that few shapes are compiled.
_SLOT_COUNTS = (12, len(INSTRUMENTS))
_KEPT_WINDOWS = (
    96  # Their encodings wait for the line-up in memory. The others are shelved, or computed again.
)
# Adaptation gets the embeddings of this many, or as many drawn from all of a longer recording.
_ADAPTED_WINDOWS = 192
_SECTION_WINDOWS = 48  # Masks are refined in sections of up to two minutes.
_SILENT = 1e-4  # A window's peak against the recording's. The networks would turn anything up to full level.
_TREBLE_HERTZ = (6000, 7500)  # These masks stand in for everything above them.


class Ear:
    """A network with its weights, compiled."""

    def __init__(self, network: JointistNetwork, variables: Variables) -> None:
        def listen(variables: Variables, mixture: Float[Array, "batch samples"]) -> Encoding:
            encoding = network.apply(variables, mixture, method="encode")
            # A scalar stands in for a part of the encoding that was dropped. It needs a batch axis too.
            return jax.tree.map(lambda part: part if part.ndim else jnp.full(len(mixture), part), encoding)

        self.network, self._variables = network, variables
        self.readout = np.asarray(jax.jit(functools.partial(network.apply, method="readout"))(variables))
        self.listen = Batcher(listen, variables)
        self._pickers: dict[tuple[str, ...], Batcher] = {}

    def picker(self, names: tuple[str, ...]) -> Batcher:
        """The network's `pick`, which computes only these fields."""

        def pick(variables: Variables, *inputs: Any) -> dict[str, jax.Array]:
            heard: Any = self.network.apply(variables, *inputs, method="predict")
            return {name: getattr(heard, name) for name in names}

        # Of two threads that make one at the same time, both get the first.
        return self._pickers.get(names) or self._pickers.setdefault(names, Batcher(pick, self._variables))


class Listening:
    def __init__(self, ear: Ear, mono: Mono, true_notes: NoteTable | None = None) -> None:
        network = ear.network
        self._ear, self._mono, self._true_notes = ear, mono.at_peak(PEAK), true_notes
        self.network, self.rate, self.seconds = network, RATE / network.hop, mono.seconds
        lead = network.margin_frames if network.whole_band else 0
        frames = max(-(-len(mono) // network.hop), 1)
        self.windows = Windows(frames, network.chunk_frames, network.margin_frames, lead)
        self._encoded: dict[int, Future[Encoding] | None] = {}
        self._shelf, self._layout = ArrayCache(), jax.tree.structure(None)
        self._known_summaries: list[Any] | None = None

    def _listen(self, number: int) -> Encoding | None:
        """None for a silent window. The next few are started too."""
        if number in self._shelf:
            return jax.tree.unflatten(self._layout, self._shelf[number])
        hop, listen = self.network.hop, self._ear.listen
        soon = range(len(self.windows))[number : number + 1 + listen.in_flight]
        self._encoded = {n: its for n, its in self._encoded.items() if n < _KEPT_WINDOWS or n in soon}
        for n in soon:
            if n not in self._encoded and n not in self._shelf:
                samples = cut(self._mono, self.windows.start(n) * hop, self.windows.size * hop)
                self._encoded[n] = listen.submit(samples) if np.abs(samples).max() > _SILENT * PEAK else None
        return None if (started := self._encoded[number]) is None else started.result()

    @property
    def _summaries(self) -> list[Any]:
        # Before Python 3.12, `cached_property` has one lock for all instances, and recordings would take turns.
        if self._known_summaries is None:
            self._known_summaries = self._summarise()
        return self._known_summaries

    def _summarise(self) -> list[Any]:
        """Of each window that is not silent, less its encoding."""
        summaries, stride = [], -(-len(self.windows) // _ADAPTED_WINDOWS)
        for number in progress.bar(range(len(self.windows)), "listening"):
            if (result := self._listen(number)) is not None:
                if number >= _KEPT_WINDOWS:
                    arrays, self._layout = jax.tree.flatten(result)
                    self._shelf.offer(number, arrays)
                summary = result._replace(activations=None)
                if summary.embeddings is not None:
                    count = max(len(summary.embeddings) // stride, 1)
                    summary = summary._replace(embeddings=summary.embeddings[::stride][:count])
                summaries.append(jax.tree.map(np.array, summary))  # Copies let go of the device's buffers.
        return summaries

    @property
    def presence(self) -> Float[np.ndarray, " classes"]:
        windows = [summary.present for summary in self._summaries]
        return self.network.song_presence(np.stack(windows)) if windows else np.zeros(len(INSTRUMENTS))

    def _readout(self, lineup: Lineup, adapted: bool) -> Float[np.ndarray, "slots embeddings"]:
        classes, priors = np.array(list(lineup), int), np.array(list(lineup.values()))
        readout, pitched = self._ear.readout[classes], classes != DRUMS
        readout[:, -1] += np.log(priors)
        if adapted and self.network.whole_band and self._summaries:
            embeddings = np.concatenate([summary.embeddings for summary in self._summaries])
            count = len(embeddings) // len(self._summaries)
            weights = np.repeat([summary.total_weight / count for summary in self._summaries], count)
            readout[pitched] = adapt(embeddings, weights, readout[pitched], np.log(priors[pitched]))
        return readout

    def _picks(
        self, lineup: Lineup, *requests: tuple[np.ndarray, Mapping[str, int]]
    ) -> Iterator[list[Picked]]:
        """For each window in turn, the kept frames of each request: a readout, and its fields with their widths."""
        numbers = range(len(self.windows))
        submitted = (
            [self._submit_pick(number, lineup, *request) for request in requests] for number in numbers
        )
        for number, futures in enumerate(prefetch(submitted, self._ear.listen.in_flight)):
            yield [
                self._join_groups(number, len(lineup), groups, wanted)
                for groups, (_, wanted) in zip(futures, requests, strict=True)
            ]

    def _submit_pick(
        self, number: int, lineup: Lineup, readout: np.ndarray, wanted: Mapping[str, int]
    ) -> list[Future[Picked]]:
        """A future for each group of slots that the network takes together. A silent window has none."""
        if not lineup or (result := self._listen(number)) is None:
            return []
        size = next(n for n in _SLOT_COUNTS if n >= len(lineup)) if self.network.whole_band else 1
        spare = -len(lineup) % size
        classes = np.array([*lineup, *[NO_INSTRUMENT] * spare], np.int32).reshape(-1, size)
        readouts = np.pad(readout, ((0, spare), (0, 0))).reshape(*classes.shape, -1)
        picker, start = self._ear.picker(tuple(wanted)), self.windows.start(number)
        return [
            picker.submit(result.activations, group, its, self._true_roll(group, start))
            for group, its in zip(classes, readouts, strict=True)
        ]

    def _join_groups(
        self, number: int, slots: int, groups: list[Future[Picked]], wanted: Mapping[str, int]
    ) -> Picked:
        kept, start = self.windows.kept(number), self.windows.start(number)
        if not groups:
            return {
                name: np.zeros((1 if name == "unison" else slots, len(kept), width), np.float32)
                for name, width in wanted.items()
            }
        frames = slice(kept.start - start, kept.stop - start)
        joined = {name: np.concatenate([group.result()[name] for group in groups]) for name in wanted}
        return {name: joined[name].reshape(-1, *joined[name].shape[-2:])[:slots, frames] for name in wanted}

    def _true_roll(self, classes: np.ndarray, start: int) -> Float[np.ndarray, "slots time keys"]:
        frames = self.network.frames(self.windows.size * self.network.hop)
        roll = np.zeros((len(classes), frames, rolls.KEYS), np.float32)
        if self.network.roll == "truth" and self._true_notes is not None:
            notes = note_table.excerpt(self._true_notes, start / self.rate, (start + frames) / self.rate)
            for slot, instrument in enumerate(classes):
                own = rolls.to_rolls(notes[notes["instrument"] == instrument], frames, self.rate)
                roll[slot] = own.onset if instrument == DRUMS else own.frame
        return roll

    def rolls(self, lineup: Lineup) -> InstrumentRolls:
        """Of the whole recording."""
        names = InstrumentRolls._fields if self.network.whole_band else ("onset", "frame")
        tapes = {name: Buffer((1 if name == "unison" else len(lineup), rolls.KEYS)) for name in names}
        if lineup:
            picks = self._picks(
                lineup, (self._readout(lineup, adapted=True), dict.fromkeys(names, rolls.KEYS))
            )
            for (picked,) in progress.bar(picks, "transcribing", len(self.windows)):
                for name, part in picked.items():
                    tapes[name].append(part.swapaxes(0, 1))
        return InstrumentRolls(**tapes)

    def _masks(self, lineup: Lineup, rounds: int) -> Iterator[Float[np.ndarray, "slots time bands"]]:
        """The kept frames of each window in turn."""
        # Adaptation makes firm choices. A mask does better to hedge, as the network does.
        bands, hedging = len(self.network.band_hertz()), self._readout(lineup, adapted=False)
        if not rounds or not lineup or "T" not in self.network.modules:
            return (heard["masks"] for (heard,) in self._picks(lineup, (hedging, {"masks": bands})))
        firm, notes = self._readout(lineup, adapted=True), dict.fromkeys(("onset", "frame"), rolls.KEYS)
        picks = self._picks(lineup, (hedging, {"masks": bands, "power": bands, **notes}), (firm, notes))
        evidence = (
            (heard["masks"], heard["power"][0], *((heard[name] + chosen[name]) / 2 for name in notes))
            for heard, chosen in picks
        )

        def refined(numbers: np.ndarray) -> list[np.ndarray]:
            masks, power, onset, frame = (
                np.concatenate(parts, -2)
                for parts in zip(*itertools.islice(evidence, len(numbers)), strict=True)
            )
            masks = refine(masks, power, onset, frame, np.array(list(lineup)) == DRUMS, rounds)
            cuts = np.cumsum([len(self.windows.kept(number)) for number in numbers[:-1]], dtype=int)
            return np.split(masks, cuts, 1)

        sections = np.array_split(np.arange(len(self.windows)), -(-len(self.windows) // _SECTION_WINDOWS))
        return itertools.chain.from_iterable(map(refined, sections))

    def shares(self, lineup: Lineup, count: int, rounds: int) -> Shares:
        """The masks of the line-up's first `count` instruments, after `rounds` of refinement.

        They must be asked for in order of time: windows before the start of the last request are dropped.
        """
        bands, upcoming = self.network.band_hertz(), enumerate(self._masks(lineup, rounds))
        masks: dict[int, np.ndarray] = {}
        treble = (bands >= _TREBLE_HERTZ[0]) & (bands <= _TREBLE_HERTZ[1])

        @functools.cache
        def to_bins(bins: int, top: float) -> Float[np.ndarray, "bands bins"]:
            hertz = np.linspace(0, top, bins)
            return np.where(
                hertz > _TREBLE_HERTZ[1], treble[:, None] / treble.sum(), triangles(hertz, bands).T
            ).astype(np.float32)

        def shares(hertz: np.ndarray, seconds: np.ndarray) -> Float[np.ndarray, "slots bins time"]:
            places = (seconds * self.rate).clip(0, self.windows.frames - 1)
            first, last = (
                self.windows.holding(frame) for frame in (int(places[0]), int(np.ceil(places[-1])))
            )
            while last not in masks:
                masks.update([next(upcoming)])
            for number in range(min(masks), first):
                del masks[number]
            joined = np.concatenate([masks[number][:count] for number in range(first, last + 1)], 1)
            frames = self.windows.kept(first).start + np.arange(joined.shape[1])
            in_time = (1 - np.abs(places[:, None] - frames)).clip(0).astype(np.float32) @ joined
            return (in_time @ to_bins(len(hertz), hertz[-1])).swapaxes(1, 2)

        return shares
