"""A recording of any length as the one channel that a network takes: decoded, resampled and buffered in one pass."""

import numpy as np
import soxr
from jaxtyping import Float

from jaxslots.audio.downmix import quadrature_downmix
from jaxslots.io import audio as audio_io
from jaxslots.io.buffer import Buffer, Signal, View, iter_blocks

_BLOCK = 2**18


class Mono(View):
    """Float32 samples without their DC offset. A slice is an array; `mono[:]` holds all of them in memory.

    `seconds` is the length of the recording. `peak` and `rms` are 0 if no sample exceeds `silence`.
    """

    def __init__(self, samples: Signal, offset: float, seconds: float, silence: float) -> None:
        super().__init__(samples, lambda block: block - np.float32(offset))
        self.seconds = seconds
        peak, energy = 0.0, 0.0
        for block in iter_blocks(self, _BLOCK):
            peak = max(peak, float(np.abs(block).max()))
            energy += float(np.square(block, dtype=np.float64).sum())
        self.peak: float = peak if peak > silence else 0.0
        self.rms: float = (energy / len(self)) ** 0.5 if self.peak else 0.0

    def at_peak(self, peak: float) -> View:
        """The samples scaled so that their peak is `peak`. Silence stays silent."""
        return self._times(peak / self.peak if self.peak else 0)

    def at_unit_power(self) -> View:
        """The samples scaled so that their mean square is 1. Silence stays silent."""
        return self._times(1 / self.rms if self.rms else 0)

    def stretched(self, factor: float) -> "Mono":
        """Resampled to `factor` times the length, which divides every frequency by it."""
        resampler, samples = soxr.ResampleStream(1, factor, 1), Buffer()
        for block in iter_blocks(self.at_peak(1), _BLOCK):
            samples.append(resampler.resample_chunk(block) * self.peak)
        samples.append(resampler.resample_chunk(np.zeros(0, np.float32), last=True) * self.peak)
        return Mono(samples if len(samples) else np.zeros(1, np.float32), 0, self.seconds * factor, 0)

    def _times(self, gain: float) -> View:
        return View(self, lambda block: block * np.float32(gain))


def read_mono(source: audio_io.AudioLike | audio_io.Recording, rate: int, *, keep_side: bool = False) -> Mono:
    """The mean of a recording's channels at `rate`, or its loudest channel if they cancel. Memory stays constant.

    With `keep_side`, one sound among others that is out of phase between left and right is not lost either.
    """
    shape, blocks = audio_io.stream(source)
    # Only the end of the recording shows whether the channels cancel, so each is kept beside their mean.
    mean = _Channel(shape.rate, rate)
    channels = [_Channel(shape.rate, rate) for _ in range(shape.channels)] if shape.channels > 1 else []
    peak = 0.0
    for block in blocks:
        peak = max(peak, float(np.abs(block).max()))
        rows = np.array(block.T, np.float64, order="C")
        mean.append(rows.mean(0))
        for channel, row in zip(channels, rows, strict=False):
            channel.append(row)
    variances = np.array([channel.variance for channel in channels or [mean]])
    loudest = audio_io.lone_channel(variances, mean.variance) if channels else None
    chosen = mean if loudest is None else channels[loudest]
    # What is left of a constant after its offset is removed counts as silence.
    mono = chosen.finish(silence := max(1e-6 * peak, 1e-30))
    if keep_side and len(channels) == 2 and chosen is mean:
        mixed = quadrature_downmix(mono, channels[0].finish(silence))
        return mono if mixed is None else Mono(mixed, 0.0, mono.seconds, silence)
    return mono


class _Channel:
    """Resamples one channel into a buffer, block by block, and keeps its mean and variance."""

    def __init__(self, rate: int, new_rate: int) -> None:
        self._rate, self._buffer = rate, Buffer()
        self._resampler = None if rate == new_rate else soxr.ResampleStream(rate, new_rate, 1)
        self._count, self._sum, self._squares = 0, 0.0, 0.0
        self._first_mean = 0.0

    def append(self, samples: Float[np.ndarray, " samples"]) -> None:
        # Most of the offset must go before resampling, which would turn it into a click at each end.
        if not self._count:
            self._first_mean = float(samples.mean())
        centred = samples - self._first_mean
        self._count += len(centred)
        self._sum += float(centred.sum())
        self._squares += float(np.einsum("s,s->", centred, centred))
        block = centred.astype(np.float32)
        self._buffer.append(block if self._resampler is None else self._resampler.resample_chunk(block))

    @property
    def variance(self) -> float:
        return self._squares / self._count - (self._sum / self._count) ** 2

    def finish(self, silence: float) -> Mono:
        if self._resampler is not None:
            self._buffer.append(self._resampler.resample_chunk(np.zeros(0, np.float32), last=True))
        if not len(self._buffer):  # Shorter than one sample at the new rate.
            self._buffer.append(np.zeros(1, np.float32))
        return Mono(self._buffer, self._sum / self._count, self._count / self._rate, silence)
