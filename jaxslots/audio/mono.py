"""A recording of any length as the one channel that a network hears."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soxr
from jaxtyping import Float

from jaxslots.audio import io
from jaxslots.audio.buffer import Buffer, Signal, View, iter_blocks

_BLOCK = 2**18


class Mono(View):
    """Float32 samples without their DC offset. A slice is an array; `mono[:]` holds all of them in memory."""

    def __init__(self, samples: Signal, offset: float, seconds: float, faintest: float) -> None:
        super().__init__(samples, lambda stretch: stretch - np.float32(offset))
        self.seconds = seconds
        peak, energy = 0.0, 0.0
        for stretch in iter_blocks(self, _BLOCK):
            peak = max(peak, float(np.abs(stretch).max()))
            energy += float(np.square(stretch, dtype=np.float64).sum())
        # Both are 0 for silence, and for what is left of a constant.
        self.peak: float = peak if peak > faintest else 0.0
        self.rms: float = (energy / len(self)) ** 0.5 if self.peak else 0.0

    def at_peak(self, peak: float) -> View:
        """Scaled so that its peak is `peak`, unless it is silent."""
        return self._times(peak / self.peak if self.peak else 0)

    def at_unit_power(self) -> View:
        return self._times(1 / self.rms if self.rms else 0)

    def _times(self, gain: float) -> View:
        return View(self, lambda stretch: stretch * np.float32(gain))


def read_mono(source: io.AudioLike | io.Recording, rate: int) -> Mono:
    """Reads and checks all of a file or of `(samples, sample_rate)`, in constant memory."""
    if isinstance(source, str | os.PathLike) and not Path(source).is_file():
        source = io.spool(source)  # A pipe can be read only once.
    mix = _Mix(*io.stream(source), rate)
    if (channel := io.lone_channel(mix.variances, mix.variance)) is not None:
        shape, blocks = io.stream(source)
        mix = _Mix(shape._replace(channels=1), (block[:, channel, None] for block in blocks), rate)
    return Mono(mix.samples, mix.offset, mix.seconds, max(1e-6 * mix.extreme, 1e-30))


class _Mix:
    """The mean of the channels at `rate`, and what one pass tells of them."""

    def __init__(
        self, shape: io.Shape, blocks: Iterable[Float[np.ndarray, "samples channels"]], rate: int
    ) -> None:
        self.samples, self.extreme = Buffer(), 0.0
        resampler = None if rate == shape.rate else soxr.ResampleStream(shape.rate, rate, 1)
        count, guess, sums, squares = 0, None, np.zeros(shape.channels + 1), np.zeros(shape.channels + 1)
        for block in blocks:
            rows = np.empty((shape.channels + 1, len(block)))  # The channels, and last their mean.
            rows[:-1] = block.T
            rows[-1] = rows[:-1].mean(0)
            # Most of the offset must go before resampling, which would turn it into a click at each end.
            guess = rows.mean(1, keepdims=True) if guess is None else guess
            rows -= guess
            count += len(block)
            sums += rows.sum(1)
            squares += np.einsum("cs,cs->c", rows, rows)
            self.extreme = max(self.extreme, float(np.abs(block).max()))
            mixed = rows[-1].astype(np.float32)
            self.samples.append(mixed if resampler is None else resampler.resample_chunk(mixed))
        if resampler is not None:
            self.samples.append(resampler.resample_chunk(np.zeros(0, np.float32), last=True))
        if not len(self.samples):  # Shorter than one sample at the new rate.
            self.samples.append(np.zeros(1, np.float32))
        variances = squares / count - (sums / count) ** 2
        self.variances, self.variance = variances[:-1], float(variances[-1])
        self.offset, self.seconds = float(sums[-1] / count), count / shape.rate
