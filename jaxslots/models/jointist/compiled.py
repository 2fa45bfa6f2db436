"""The programs that run a network on chunks. Each is compiled once, and batched across recordings."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxslots.decoding.notes import Peaks
from jaxslots.inference.batcher import Batcher
from jaxslots.inference.model import Variables
from jaxslots.inference.weights import Weights
from jaxslots.io.audio import RATE
from jaxslots.models.jointist import decoding, refinement
from jaxslots.models.jointist.base import JointistNetwork, SlotRoll
from jaxslots.music.instruments import DRUMS
from jaxslots.music.rolls import KEYS

Samples = Float[Array, "batch samples"]
Thresholds = Float[Array, "batch 2"]  # Of onsets and of frames.


class EncodedChunk(NamedTuple):
    """`found` is None unless the network finds the whole band's notes at once."""

    present: Float[Array, "*batch classes"] | None
    found: tuple[Peaks, decoding.Bits] | None
    activations: PyTree


class CompiledNetwork:
    """A batcher for each of the methods below. Only the transcriber's results come to the host."""

    def __init__(self, network: JointistNetwork, weights: Weights) -> None:
        self.network, self.frame_rate = network, RATE / network.hop
        self._apply: Any = network.apply
        batcher = functools.partial(Batcher, compile_quickly=network.whole_band)
        self.encoder = batcher(self._encode, weights, on_device=True)
        self.transcriber = batcher(self._transcribe, weights)
        self.masker = batcher(self._masks, weights, on_device=True)
        self.witness = batcher(self._evidence, weights, on_device=True)

    def _encode(self, variables: Variables, sound: Samples, thresholds: Thresholds) -> EncodedChunk:
        present, activations, rolls = self._apply(variables, sound, method="encode")
        if rolls is None or "T" not in self.network.modules:
            return EncodedChunk(present, None, activations)
        found = jax.vmap(functools.partial(decoding.band_peaks, rate=self.frame_rate))(rolls, thresholds)
        return EncodedChunk(present, found, activations)

    def _transcribe(
        self, variables: Variables, sound: Samples, instrument: Int[Array, " batch"], thresholds: Thresholds
    ) -> tuple[Peaks, decoding.Bits]:
        """One instrument's peaks, from a network that runs again for each."""
        no_notes = jnp.zeros((len(sound), 1, self.network.frames(sound.shape[1]), KEYS))
        _, onset, frame, _ = self._apply(variables, sound, instrument[:, None], no_notes)
        peaks = jax.vmap(functools.partial(decoding.instrument_peaks, rate=self.frame_rate))
        return peaks(onset[:, 0], frame[:, 0], instrument == DRUMS, thresholds)

    def _masks(self, variables: Variables, *inputs: PyTree) -> SlotRoll:
        """`inputs` are those of the network's `predict`."""
        return self._apply(variables, *inputs, method="predict").masks

    def _evidence(self, variables: Variables, sound: Samples, *inputs: PyTree) -> refinement.Evidence:
        margin = self.network.margin_frames
        predictions = self._apply(variables, *inputs, method="predict")
        return refinement.evidence(sound, predictions, slice(margin, self.network.chunk_frames - margin))
