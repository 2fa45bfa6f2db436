"""Harmonic tones whose pitch may move, at 16 kHz."""

import numpy as np

RATE = 16000


def times(seconds):
    return np.arange(round(seconds * RATE)) / RATE


def tone(pitch):
    """From a MIDI pitch for each sample. It fades in and out."""
    phase = 2 * np.pi * np.cumsum(440 * 2 ** ((pitch - 69) / 12)) / RATE
    ramp = (np.arange(len(pitch)) / (0.01 * RATE)).clip(0, 1)
    return (sum(np.sin(n * phase) / n for n in range(1, 7)) * ramp * ramp[::-1] / 4).astype(np.float32)
