"""A recording into its voices, with a trained model."""

import functools
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxslots import progress
from jaxslots.audio import io
from jaxslots.audio.buffer import iter_blocks
from jaxslots.audio.separation import Separation
from jaxslots.audio.stems import RESIDUAL, Stems, gather
from jaxslots.audio.windows import cut
from jaxslots.data.songs.song import RATE
from jaxslots.errors import JaxslotsError
from jaxslots.models.audioslots import stitching
from jaxslots.models.audioslots.base import Predictions, binary
from jaxslots.models.audioslots.stitching import Parts, Sound
from jaxslots.models.batcher import Batcher, locked_property, prefetch
from jaxslots.training.task import Model

if TYPE_CHECKING:
    from jaxslots.models.audioslots.task import AudioSlotsTask

SPEAKERS = tuple(f"speaker_{number + 1}" for number in range(32))

_TREBLE = 0.75  # The masks above this share of the band stand in for everything higher.
_LEVELS = (1e-4, 1.0)  # Of a window's peak. One outside them is scaled, lest its powers leave float32.


class Piece(NamedTuple):
    voices: Parts
    masks: np.ndarray | None
    final: Parts  # What the stitcher gives back, with the residual.


class _Submitted(NamedTuple):
    """A window that the network has been given. For a silent one, only `window` and `length` are set."""

    window: Sound  # Filled up to its full size.
    length: int  # Before it was filled.
    offset: Float[np.ndarray, " channels"] | float = 0.0
    gain: np.float32 | float = 1.0
    resampled: Sound | None = None  # At the network's rate, without the offset and with the gain.
    predictions: Future[Predictions] | None = None


class SpeechModel(Model):
    task: "AudioSlotsTask"

    def separate(self, audio: io.AudioLike | np.ndarray, sample_rate: int | None = None) -> Separation:
        """ "speaker_1", "speaker_2" and "residual". They have the input's shape and rate, and sum to it.

        Takes a path, `(samples, sample_rate)`, or samples and their rate as two arguments.
        """
        source = io.with_rate(audio, sample_rate)
        return gather(self.stems(source), source)

    def require_blind(self) -> None:
        if self.config.model.autoencoder:
            raise JaxslotsError(
                "this model is shown the true voices (model.autoencoder), so it can only be evaluated"
            )

    def stems(self, source: io.AudioLike) -> Stems:
        """As `separate`, a stretch at a time, in constant memory."""
        self.require_blind()
        recording, names = io.spool(source), [*SPEAKERS[: self.config.data.sources], RESIDUAL]
        shape = recording.shape
        seconds = progress.bar(
            iter_blocks(recording.samples, shape.rate), "separating", -(-shape.length // shape.rate)
        )
        return Stems(names, shape, self._stitched(seconds, shape.rate))

    def _stitched(self, blocks: Iterable[Sound], rate: int) -> Iterator[Parts]:
        size = round(self.task.window * rate / RATE)
        stitcher = stitching.Stitcher(size, self.task.overlap(size, "overlap"))
        for piece in self.pieces(blocks, rate, stitcher):
            yield piece.final
        yield stitcher.finish()

    def pieces(self, blocks: Iterable[Sound], rate: int, stitcher: stitching.Stitcher) -> Iterator[Piece]:
        """Window by window, with the voices in the order that continues the last."""
        slots = self._first_slots
        # Each window is submitted with the slots of that moment. A model that carries them on has to finish one
        # window before it submits the next, so its batches are filled only from other recordings.
        ahead = 0 if self.task.carries else self._network.in_flight
        submitted = (
            self._submit(stitcher.filled(window), len(window), rate, slots)
            for window in stitcher.windows(blocks)
        )
        for window in prefetch(submitted, ahead):
            parts = self._parts(window, rate)[:, : window.length]
            order, masks = stitcher.order(parts[:-1]), None
            if window.predictions is not None:
                masks = np.asarray(window.predictions.result().masks)[order]
                if self.task.carries:
                    slots = np.asarray(window.predictions.result().slots)[order]
            parts = parts[[*order, -1]]
            yield Piece(parts[:-1], masks, stitcher.add(parts))

    def _submit(
        self, window: Sound, length: int, rate: int, slots: Float[np.ndarray, "slots dim"]
    ) -> _Submitted:
        offset = window.mean(0, dtype=np.float64).astype(np.float32)
        sound = window - offset
        if (peak := float(np.abs(sound).max())) <= max(1e-6 * float(np.abs(offset).max()), 1e-30):
            return _Submitted(window, length)
        gain = np.float32(np.clip(peak, *_LEVELS) / peak)
        resampled = cut(io.resample(sound * gain, rate, RATE), 0, self.task.window)
        predictions = self._network.submit(io.Audio(resampled, RATE).mono(RATE), slots)
        return _Submitted(window, length, offset, gain, resampled, predictions)

    def _parts(self, submitted: _Submitted, rate: int) -> Parts:
        """The voices, and last the window's offset from zero."""
        window, _, offset, gain, resampled, predictions = submitted
        parts = np.zeros((self.config.data.sources + 1, *window.shape), np.float32)
        if predictions is None or resampled is None:
            parts[-1] = window
            return parts
        voices, treble = self._masker.submit(predictions.result().masks, resampled.T).result()
        for part, voice in zip(parts, voices.transpose(1, 2, 0), strict=False):
            part[:] = cut(io.resample(np.ascontiguousarray(voice), RATE, rate), 0, len(part)) / gain
        rest = window - offset - parts.sum(0)
        frames = np.arange(len(window)) * RATE / rate / self.task.network.hop
        for part, shares in zip(parts, treble, strict=False):
            part += rest * np.interp(frames, np.arange(len(shares)), shares).astype(np.float32)[:, None]
        parts[-1] = offset
        return parts

    @locked_property
    def _first_slots(self) -> Float[np.ndarray, "slots dim"]:
        first = functools.partial(self.task.network.apply, batch=1, method="first_slots")
        return np.asarray(jax.jit(first)(self.variables))[0]

    @locked_property
    def _network(self) -> Batcher:
        """From a window of mixture and the slots so far, masks and new slots."""
        return Batcher(self.task.network.apply, self.variables)

    @locked_property
    def _masker(self) -> Batcher:
        """Applies a window's masks to each of its channels. Also gives each voice's share of the treble."""

        def apply(
            masks: Inexact[Array, "slots time bins"], channels: Float[Array, "channels samples"]
        ) -> tuple[Float[Array, "channels slots samples"], Float[Array, "slots time"]]:
            masks = binary(masks) if self.config.eval.mask == "binary" else masks
            treble = jnp.maximum(masks[..., int(_TREBLE * masks.shape[-1]) :].real.mean(-1), 1e-6)
            return self.task.network.masked(masks, channels), treble / treble.sum(0)

        return Batcher(jax.vmap(apply))
