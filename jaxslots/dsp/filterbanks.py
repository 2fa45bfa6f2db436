"""Filter banks: matrices of triangles, from an FFT's bins or from knots to bands. They are constants, made in NumPy."""

import numpy as np
from jaxtyping import Float

Centres = Float[np.ndarray, " bands"]  # In hertz.
Filters = Float[np.ndarray, "bins bands"]


def triangles(
    points: Float[np.ndarray, " points"], knots: Float[np.ndarray, " knots"]
) -> Float[np.ndarray, "points knots"]:
    """The matrix that interpolates linearly from values at `knots` to values at `points`."""
    return np.stack([np.interp(points, knots, unit) for unit in np.eye(len(knots))], 1).astype(np.float32)


def even_triangles(points: int, knots: int) -> Float[np.ndarray, "points knots"]:
    """As `triangles`, for evenly spaced points and knots over one range."""
    return triangles(np.linspace(0, 1, points), np.linspace(0, 1, knots))


def mel_edges(rate: int, bands: int) -> Float[np.ndarray, " bands+2"]:
    """In hertz, on HTK's scale. Band i rises from edge i to edge i + 1 and falls to edge i + 2."""
    return 700 * np.expm1(np.linspace(0, np.log1p(rate / 2 / 700), bands + 2))


def mel_filters(rate: int, size: int, bands: int) -> Filters:
    """Of height 1. `librosa.filters.mel` gives the same, but importing it costs seconds at every start."""
    return triangles(np.fft.rfftfreq(size, 1 / rate), mel_edges(rate, bands))[:, 1:-1]


def bin_triangles(rate: int, size: int, centres: Centres, widths: Centres) -> Filters:
    """Of height 1. They reach `widths` hertz to each side, or a bin if that is more.

    So they average the bins where those are denser than the bands, and interpolate where they are sparser.
    """
    distances = np.abs(np.fft.rfftfreq(size, 1 / rate)[:, None] - centres)
    return (1 - distances / np.maximum(widths, rate / size)).clip(0)


def pitch_filters(rate: int, size: int, centres: Centres, semitones: float) -> Filters:
    """`bin_triangles` that reach `semitones` to each side."""
    return bin_triangles(rate, size, centres, centres * (2 ** (semitones / 12) - 1))


def sinusoid_filters(rate: int, size: int, centres: Centres, semitones: float) -> Filters:
    """`pitch_filters` for the power of Hann frames, scaled so that a sinusoid's bin holds its mean square."""
    return (pitch_filters(rate, size, centres, semitones) * 8 / size**2).astype(np.float32)
