"""A recording into its voices, with a trained model."""

import functools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxslots import progress
from jaxslots.audio import io
from jaxslots.audio.separation import Separation
from jaxslots.audio.stems import RESIDUAL, Stems, gather
from jaxslots.audio.tape import stretches
from jaxslots.audio.windows import cut
from jaxslots.data.song import RATE
from jaxslots.errors import JaxslotsError
from jaxslots.models.audioslots import stitching
from jaxslots.models.audioslots.design import binary
from jaxslots.models.audioslots.stitching import Parts, Sound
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
            stretches(recording.samples, shape.rate), "separating", -(-shape.length // shape.rate)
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
        for window in stitcher.windows(blocks):
            parts, heard = self._separate(stitcher.filled(window), rate, slots)
            order = stitcher.order(parts[:-1, : len(window)])
            if heard is not None and self.task.carries:
                slots = heard.slots[:, order]
            parts = parts[[*order, -1], : len(window)]
            yield Piece(parts[:-1], None if heard is None else heard.masks[0, order], stitcher.add(parts))

    def _separate(self, window: Sound, rate: int, slots: np.ndarray) -> tuple[Parts, Any]:
        """The voices, and last the window's offset from zero. Then what the network heard, or None for silence."""
        count, length = self.config.data.sources, self.task.window
        offset = window.mean(0, dtype=np.float64).astype(np.float32)
        sound, parts = window - offset, np.zeros((count + 1, *window.shape), np.float32)
        if (peak := float(np.abs(sound).max())) <= max(1e-6 * float(np.abs(offset).max()), 1e-30):
            parts[-1] = window
            return parts, None
        gain = np.float32(np.clip(peak, *_LEVELS) / peak)
        low = cut(io.resample(sound * gain, rate, RATE), 0, length)
        heard = self._hear(io.Audio(low, RATE).mono(RATE)[None], slots)
        voices, treble = jax.device_get(self._apply(heard.masks[0], low.T))
        for part, voice in zip(parts, voices.transpose(1, 2, 0), strict=False):
            part[:] = cut(io.resample(np.ascontiguousarray(voice), RATE, rate), 0, len(part)) / gain
        rest, frames = sound - parts.sum(0), np.arange(len(sound)) * RATE / rate / self.task.network.hop
        for part, shares in zip(parts, treble, strict=False):
            part += rest * np.interp(frames, np.arange(len(shares)), shares).astype(np.float32)[:, None]
        parts[-1] = offset
        return parts, jax.device_get(heard)

    @functools.cached_property
    def _first_slots(self) -> np.ndarray:
        first = functools.partial(self.task.network.apply, batch=1, method="first_slots")
        return np.asarray(jax.jit(first)(self.variables))

    @functools.cached_property
    def _hear(self) -> Any:
        """The compiled network: from a window of mixture and the slots so far, masks and new slots."""
        return functools.partial(jax.jit(self.task.network.apply), jax.device_put(self.variables))

    @functools.cached_property
    def _apply(self) -> Any:
        def apply(masks: jax.Array, channels: jax.Array) -> tuple[jax.Array, jax.Array]:
            masks = binary(masks) if self.config.eval.mask == "binary" else masks
            treble = jnp.maximum(masks[..., int(_TREBLE * masks.shape[-1]) :].real.mean(-1), 1e-6)
            return self.task.network.masked(masks, channels), treble / treble.sum(0)

        return jax.jit(apply)
