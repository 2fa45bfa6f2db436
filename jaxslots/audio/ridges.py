"""Follows harmonic tones through a mixture, as ridges of the salience of each pitch in time."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components

from jaxslots.dsp.spectrogram import hann
from jaxslots.io.buffer import Signal, cut

FRAME_RATE = 125
LOW_REGISTER = 52  # Under this MIDI pitch the window is so long that a jump looks like a quick glide.
# MIDI pitches, and their window in seconds. A short one follows vibrato; low harmonics need a long one to be resolved.
_REGISTERS = ((28, LOW_REGISTER, 0.096), (LOW_REGISTER, 100, 0.04))
_STEPS = 8  # In a semitone.
_HARMONICS, _TOP_HERTZ = 10, 5000
_APART_SEMITONES = 0.75  # Of two closer peaks, only the higher counts.
_FASTEST_SEMITONES = 0.7  # From frame to frame: twice a vibrato of a semitone each way at 7 Hz.
_WEAKEST = 0.15  # Against the frame's highest peak.


class Peaks(NamedTuple):
    """The peaks of salience, in order of time. Those of one continuous tone have the same `ridge`."""

    frame: Int[np.ndarray, " peaks"]
    pitch: Float[np.ndarray, " peaks"]
    level: Float[np.ndarray, " peaks"]  # In dB.
    ridge: Int[np.ndarray, " peaks"]


def find_ridges(sound: Signal, rate: int, frames: range) -> Peaks:
    """Frame `i` is centred on `i / FRAME_RATE` seconds. `rate` is a multiple of FRAME_RATE."""
    salience = np.concatenate([_salience(sound, rate, frames, *register) for register in _REGISTERS], 1)
    highest = scipy.ndimage.maximum_filter1d(salience, 2 * round(_APART_SEMITONES * _STEPS) + 1)
    is_peak = (salience == highest) & (salience > _WEAKEST * salience.max(1, keepdims=True).clip(0))
    frame, at = np.nonzero(is_peak[:, 1:-1])
    below, peak, above = (salience[frame, at + side] for side in range(3))
    pitch = _REGISTERS[0][0] + (at + 1 + (above - below) / (4 * peak - 2 * (above + below) + 1e-9)) / _STEPS
    # With the frames laid end to end, a peak's successor is found by one search.
    places = 128.0 * frame + pitch
    following = np.searchsorted((places[:-1] + places[1:]) / 2, places + 128)
    linked = np.flatnonzero(np.abs(places[following] - places - 128) <= _FASTEST_SEMITONES)
    links = scipy.sparse.coo_matrix((np.ones(len(linked)), (linked, following[linked])), (len(places),) * 2)
    return Peaks(frames.start + frame, pitch, 40 * np.log10(peak), connected_components(links, False)[1])


def _salience(
    sound: Signal, rate: int, frames: range, low: int, high: int, seconds: float
) -> Float[np.ndarray, "time pitches"]:
    """For each pitch, the square roots of the magnitudes at its harmonics, less those between them."""
    size, hop = round(seconds * rate), rate // FRAME_RATE
    samples = cut(sound, frames.start * hop - size // 2, (len(frames) - 1) * hop + size)
    windowed = np.lib.stride_tricks.sliding_window_view(samples, size)[::hop] * (hann(size) / size)
    fft_size = 1 << size.bit_length()
    comb = _comb(low, high, rate / fft_size)
    return np.sqrt(np.abs(scipy.fft.rfft(windowed, fft_size)[:, : len(comb)])) @ comb


@functools.cache
def _comb(low: int, high: int, bin_hertz: float) -> Float[np.ndarray, "bins pitches"]:
    hertz = 440 * 2 ** ((np.arange(low, high, 1 / _STEPS) - 69) / 12)
    bins = np.arange(min(_TOP_HERTZ, (_HARMONICS + 1) * hertz[-1]) / bin_hertz)
    comb = np.zeros((len(bins), len(hertz)))
    for multiple in np.arange(1, 2 * _HARMONICS + 2) / 2:
        weight = -0.5 if multiple % 1 else 1
        comb += weight * np.exp(-((bins[:, None] - multiple * hertz / bin_hertz) ** 2))
    return comb.astype(np.float32)
