"""Keeps, in one channel, a sound that is out of phase between left and right. Their mean cancels it."""

import numpy as np
import scipy.fft
from jaxtyping import Float

from jaxslots.audio.chunking import cut
from jaxslots.dsp.spectrogram import hann
from jaxslots.io.buffer import Buffer, Signal

_FRAME, _FRAMES_AVERAGED, _BLOCK = 1024, 4, 2**17
_CANCELLED = 100  # The side's power over the mid's, in a bin that counts as out of phase.
# Unrelated channels, such as reverb or doubled guitars, have at most 1% of the side's energy in such bins.
_LEAST_CANCELLED = 0.05
_LEAST_SIDE = 0.003  # Of the mid's energy. A fainter side holds no instrument.
_REACH = 512  # Of the Hilbert filter, in samples. At 16 kHz it passes the lowest notes of a bass.


def quadrature_downmix(mid: Signal, left: Signal) -> Buffer | None:
    """The mid plus the side turned by 90 degrees, in which every pan and polarity has the same power.

    `mid` is the mean of the two channels. None if it lacks nothing, as in nearly every recording.
    """
    if not _has_cancelled_sound(mid, left):
        return None
    lags = np.arange(-_REACH, _REACH + 1)
    taps = np.where(lags % 2, 2 / (np.pi * np.where(lags, lags, 1)), 0) * np.hanning(len(lags))
    response, step = scipy.fft.rfft(taps, _BLOCK), _BLOCK - 2 * _REACH
    mixed = Buffer()
    for start in range(0, len(mid), step):
        middle = cut(mid, start - _REACH, _BLOCK)
        turned = scipy.fft.irfft(scipy.fft.rfft(cut(left, start - _REACH, _BLOCK) - middle) * response)
        mixed.append((middle[_REACH:-_REACH] + turned[2 * _REACH :])[: len(mid) - start])
    return mixed


def _has_cancelled_sound(mid: Signal, left: Signal) -> bool:
    of_mid = of_side = cancelled = 0.0
    for start in range(0, len(mid), _BLOCK):
        middle = cut(mid, start, _BLOCK)
        mid_power, side_power = _power(middle), _power(cut(left, start, _BLOCK) - middle)
        of_mid, of_side = of_mid + mid_power.sum(), of_side + side_power.sum()
        cancelled += side_power[side_power > _CANCELLED * mid_power].sum()
    return of_side > _LEAST_SIDE * of_mid and cancelled > _LEAST_CANCELLED * of_side


def _power(samples: Float[np.ndarray, " samples"]) -> Float[np.ndarray, "time bins"]:
    frames = samples.reshape(-1, _FRAMES_AVERAGED, _FRAME) * hann(_FRAME)
    return np.square(np.abs(scipy.fft.rfft(frames)), dtype=np.float64).sum(1)
