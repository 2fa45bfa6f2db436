"""A recording of any length as the one channel, or the mid and side, that a network takes, resampled and buffered."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxslots.dsp import downmix
from jaxslots.inference.batcher import prefetch
from jaxslots.inference.programs import Program, fetch
from jaxslots.io import audio as audio_io
from jaxslots.io.buffer import Buffer, Signal, View, cut, iter_blocks, resampled

_BLOCK = 2**17
# Unrelated channels, such as reverb or doubled guitars, have at most 1% of the side's energy where the mid has none.
_LEAST_CANCELLED = 0.05
_LEAST_SIDE = 0.003  # Of the mid's energy. A fainter side holds no instrument.

_side_energies = Program(downmix.side_energies, compile_quickly=True)
_quadrature_downmix = Program(downmix.quadrature_downmix, compile_quickly=True)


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
        blocks = resampled(iter_blocks(self.at_peak(1), _BLOCK), 1, factor)
        samples = Buffer((), (block * self.peak for block in blocks))
        return Mono(samples if len(samples) else np.zeros(1, np.float32), 0, self.seconds * factor, 0)

    def _times(self, gain: float) -> View:
        return View(self, lambda block: block * np.float32(gain))


def read_mono(source: audio_io.AudioLike | audio_io.Recording, rate: int, *, keep_side: bool = False) -> Mono:
    """The mean of a recording's channels at `rate`, or its loudest channel if they cancel. Memory stays constant.

    With `keep_side`, one sound among others that is out of phase between left and right is not lost either.
    """
    channels, seconds, peak = _resampled(source, rate)
    offsets, covariance = _moments(channels)
    variances, weights = covariance.diagonal(), np.full(len(offsets), 1 / len(offsets))
    silence = _silence(peak)
    if (loudest := audio_io.lone_channel(variances, covariance.mean())) is not None:
        weights = np.eye(len(weights))[loudest]
    elif keep_side and len(weights) == 2 and variances.max() > silence**2:
        level = np.float32(variances.max() ** 0.5)
        scaled = View(channels, lambda block: (block - offsets.astype(np.float32)) / level)
        if _has_cancelled_sound(scaled):
            return Mono(_with_side(scaled, level), 0.0, seconds, silence)
    mixed = (block @ weights.astype(np.float32) for block in iter_blocks(channels, _BLOCK))
    return Mono(Buffer((), mixed), offsets @ weights, seconds, silence)


def read_mid_side(recording: audio_io.Recording, rate: int) -> tuple[View, int]:
    """[samples, 2] at `rate`, with a mid of unit power; and the polarity of the right channel against the left.

    That is -1 if the side is far the louder, and the two then change places. It is 0, and there is no side, unless
    there are two channels that differ. A dead channel, or a copy at another level, is no stereo.
    """
    if recording.shape.channels == 2:
        channels, _, peak = _resampled(recording, rate)
        offsets, covariance = _moments(channels)
        polarity = -1 if covariance[0, 1] < -covariance.trace() / 6 else 1
        weights = np.array([[1, 1], [polarity, -polarity]])
        (least, most), (mid, side) = np.linalg.eigvalsh(covariance), np.diag(weights.T @ covariance @ weights)
        if most > _silence(peak) ** 2 and (least > _LEAST_SIDE * most or side < 10 * _LEAST_SIDE * mid):
            scaled, centre = (weights / mid**0.5).astype(np.float32), offsets.astype(np.float32)
            return View(channels, lambda block: (block - centre) @ scaled), polarity
    mono = read_mono(recording, rate).at_unit_power()
    return View(mono, lambda block: np.pad(block[:, None], ((0, 0), (0, 1)))), 0


def _moments(
    channels: Signal,
) -> tuple[Float[np.ndarray, " channels"], Float[np.ndarray, "channels channels"]]:
    """The means and the covariance."""
    sums, products = np.zeros(channels.shape[1]), np.zeros(2 * channels.shape[1:])
    for block in iter_blocks(channels, _BLOCK):
        rows = np.array(block.T, np.float64, order="C")
        sums, products = sums + rows.sum(1), products + np.einsum("as,bs->ab", rows, rows)
    offsets = sums / len(channels)
    return offsets, products / len(channels) - np.outer(offsets, offsets)


def _silence(peak: float) -> float:
    """What is left of a constant after its offset is removed counts as silence."""
    return max(1e-6 * peak, 1e-30)


def _resampled(source: audio_io.AudioLike | audio_io.Recording, rate: int) -> tuple[Buffer, float, float]:
    """Every channel, since only the end of a recording shows whether they cancel; its seconds; and its peak."""
    (shape, blocks), length, peak = audio_io.stream(source), 0, 0.0

    def centred() -> Iterator[np.ndarray]:
        """Most of the offset must go before resampling, which would turn it into a click at each end."""
        nonlocal length, peak
        for block in blocks:
            if not length:
                offset = block.mean(0, dtype=np.float64).astype(np.float32)
            length, peak = length + len(block), max(peak, float(block.max()), -float(block.min()))
            yield np.ascontiguousarray(block) - np.tile(offset, (len(block), 1))

    at_rate = centred() if shape.rate == rate else resampled(centred(), shape.rate, rate, shape.channels)
    if not len(channels := Buffer((shape.channels,), at_rate)):  # Shorter than one sample at the new rate.
        channels.append(np.zeros((1, shape.channels), np.float32))
    return channels, length / shape.rate, peak


def _has_cancelled_sound(channels: Signal) -> bool:
    energies = (_side_energies(cut(block, 0, _BLOCK)) for block in iter_blocks(channels, _BLOCK))
    mid, side, cancelled = np.array([fetch(its) for its in prefetch(energies, 2)], np.float64).sum(0)
    return side > _LEAST_SIDE * mid and cancelled > _LEAST_CANCELLED * side


def _with_side(channels: Signal, level: np.float32) -> Buffer:
    starts = range(0, len(channels), _BLOCK - 2 * downmix.REACH)
    mixed = (_quadrature_downmix(cut(channels, start - downmix.REACH, _BLOCK)) for start in starts)
    blocks = zip(starts, prefetch(mixed, 2), strict=True)
    return Buffer((), (fetch(block)[: len(channels) - start] * level for start, block in blocks))
