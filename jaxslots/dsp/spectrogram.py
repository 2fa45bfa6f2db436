"""The STFT, its inverse, and mel spectrograms. The tests hold them equal to librosa's."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxslots.dsp import filterbanks, fourier

POWER_FLOOR = 1e-10
SILENCE_DB = -100.0
NEPERS_PER_DB = math.log(10) / 10


def hann(size: int) -> Float[np.ndarray, " size"]:
    """The periodic Hann window."""
    return np.hanning(size + 1)[:-1].astype(np.float32)


def frame(
    samples: Float[Array, "*batch samples"], size: int, hop: int, frames: int
) -> Float[Array, "*batch frames size"]:
    """Frame i starts at sample i * hop. Zeros follow the samples."""
    # Frames are cut as shifted runs of hop-long blocks: a gather would be far slower on a TPU.
    per_frame, lead = -(-size // hop), [(0, 0)] * (samples.ndim - 1)
    length = (frames + per_frame - 1) * hop
    padded = jnp.pad(samples, [*lead, (0, max(0, length - samples.shape[-1]))])[..., :length]
    blocks = padded.reshape(*samples.shape[:-1], -1, hop)
    return jnp.concatenate([blocks[..., i : i + frames, :] for i in range(per_frame)], axis=-1)[..., :size]


def overlap_add(framed: Float[Array, "*batch frames size"], hop: int) -> Float[Array, "*batch samples"]:
    """The adjoint of `frame`, as long as a whole number of hops."""
    size, lead = framed.shape[-1], [(0, 0)] * (framed.ndim - 2)
    per_frame = -(-size // hop)
    blocks = jnp.split(jnp.pad(framed, [*lead, (0, 0), (0, per_frame * hop - size)]), per_frame, -1)
    total = sum(jnp.pad(block, [*lead, (i, per_frame - 1 - i), (0, 0)]) for i, block in enumerate(blocks))
    return jnp.reshape(total, (*framed.shape[:-2], -1))


def stft(
    samples: Float[Array, "*batch samples"],
    fft_size: int,
    hop: int,
    frames: int | None = None,
    *,
    window: int | None = None,
    centred: bool = True,
) -> Complex[Array, "*batch time bins"]:
    """The spectra of Hann frames; the first `frames` only, when given.

    Frame i is centred on sample i * hop, with the signal mirrored at its ends, or without `centred` starts there.
    A `window` shorter than `fft_size` is followed by zeros.
    """
    size, lead = window or fft_size, [(0, 0)] * (samples.ndim - 1)
    frames = frames or 1 + (samples.shape[-1] - (0 if centred else size)) // hop
    if centred:
        samples = jnp.pad(samples, [*lead, (size // 2, size // 2)], mode="reflect")
    windowed = frame(samples, size, hop, frames) * hann(size)
    return fourier.rfft(
        jnp.pad(windowed, [*lead, (0, 0), (0, fft_size - size)]) if size < fft_size else windowed
    )


def abs2(spectrum: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The squared magnitudes. Unlike the square of `abs`, it takes no root."""
    return spectrum.real**2 + spectrum.imag**2


def power_stft(
    samples: Float[Array, "*batch samples"],
    fft_size: int,
    hop: int,
    frames: int | None = None,
    *,
    window: int | None = None,
    centred: bool = True,
) -> Float[Array, "*batch time bins"]:
    """The squared magnitudes of `stft`."""
    return abs2(stft(samples, fft_size, hop, frames, window=window, centred=centred))


def synthesise(
    spectrum: Complex[Array, "*batch time bins"], hop: int, window: int | None = None
) -> Float[Array, "*batch samples"]:
    """Each frame's samples, windowed again and added up, from the first frame's start. The FFT's size is even."""
    framed = fourier.irfft(spectrum)[..., :window]
    return overlap_add(framed * hann(framed.shape[-1]), hop)


def istft(
    spectrum: Complex[Array, "*batch time bins"], hop: int, length: int
) -> Float[Array, "*batch length"]:
    """The inverse of `stft`, by least squares."""
    frames, size = spectrum.shape[-2], 2 * (spectrum.shape[-1] - 1)
    kept = slice(size // 2, size // 2 + length)
    envelope = overlap_add(jnp.broadcast_to(hann(size) ** 2, (frames, size)), hop)
    return synthesise(spectrum, hop)[..., kept] / envelope[kept]


def to_db(power: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Power in decibels, floored at -100."""
    return jnp.log(jnp.maximum(power, POWER_FLOOR)) / NEPERS_PER_DB


def to_power(db: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The inverse of `to_db`."""
    return jnp.exp(db * NEPERS_PER_DB)


def floor_db(db: Float[Array, "*shape"], depth: float, axes: int = 2) -> Float[Array, "*shape"]:
    """Raises what lies more than `depth` under the maximum of the last `axes` axes."""
    return jnp.maximum(db, db.max(axis=tuple(range(-axes, 0)), keepdims=True) - depth)


@dataclasses.dataclass(frozen=True)
class MelSpectrogram:
    """Power in unnormalised HTK mel bands."""

    rate: int
    fft_size: int
    hop: int
    bands: int
    frames: int
    depth_db: float

    @property
    def samples(self) -> int:
        """How many samples the frames cover."""
        return (self.frames - 1) * self.hop + self.fft_size // 2

    @functools.cached_property
    def edges(self) -> Float[np.ndarray, " freq+2"]:
        """In hertz. Band i rises from edge i to edge i + 1 and falls to edge i + 2."""
        return filterbanks.mel_edges(self.rate, self.bands)

    @functools.cached_property
    def filters(self) -> Float[np.ndarray, "bins freq"]:
        return filterbanks.mel_filters(self.rate, self.fft_size, self.bands)

    def of_sinusoids(self, hertz: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape freq"]:
        """The power of steady sinusoids, each with a peak of 1 in the FFT. Zero past the Nyquist rate."""
        oversampling = 16
        lobe = np.abs(np.fft.rfft(hann(self.fft_size), oversampling * self.fft_size)) ** 2
        distance = np.abs(np.arange(len(self.filters)) - hertz[..., None] * self.fft_size / self.rate)
        power = np.interp(distance * oversampling, np.arange(len(lobe)), lobe / lobe[0])
        return ((power @ self.filters) * (hertz < self.rate / 2)[..., None]).astype(np.float32)

    def __call__(self, samples: Float[Array, "*batch samples"]) -> Float[Array, "*batch freq time"]:
        """Decibels, floored `depth_db` under each spectrogram's own maximum."""
        power = power_stft(samples, self.fft_size, self.hop, self.frames)
        mel = jnp.matmul(power, self.filters, precision="highest")
        return floor_db(to_db(mel).swapaxes(-1, -2), self.depth_db)
