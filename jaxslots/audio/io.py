"""The one place where users' audio comes in and goes out."""

import contextlib
import dataclasses
import io
import numbers
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr
from jaxtyping import Float, Shaped

from jaxslots import files
from jaxslots.errors import JaxslotsError

AudioLike = files.PathLike | tuple[np.ndarray, int]

_SOFTWARE = "jaxslots"
MAX_CHANNELS = 64
SAMPLE_RATES = range(1_000, 768_001)


@dataclasses.dataclass(frozen=True)
class Audio:
    samples: Float[np.ndarray, "samples channels"]
    rate: int

    def mono(self, rate: int) -> Float[np.ndarray, " samples"]:
        """One channel at `rate`, without its DC offset."""
        if not len(self.samples):
            return np.zeros(0, np.float32)
        channels = self.samples - self.samples.mean(0, dtype=np.float64)
        mixed = channels.mean(1)
        loudest = channels[:, np.argmax(channels.var(0))]
        # Channels of opposite polarity cancel when averaged.
        if mixed.var() * (2 * channels.shape[1]) ** 2 < loudest.var():
            mixed = loudest
        return resample(mixed.astype(np.float32), self.rate, rate)


def read(source: AudioLike) -> Audio:
    """Reads a file, or takes `(samples, rate)` with samples as [samples] or [samples, channels]."""
    if isinstance(source, str | os.PathLike):
        name, (samples, rate) = os.fspath(source), _decode(Path(source))
    elif isinstance(source, tuple | list) and len(source) == 2:
        name, samples, rate = "the audio", np.asarray(source[0]), source[1]
    else:
        raise JaxslotsError(f"audio must be a path or (samples, sample_rate), not {type(source).__name__}")
    if not isinstance(rate, numbers.Real) or rate not in SAMPLE_RATES:
        raise JaxslotsError(f"{name}: the sample rate must be a whole number from 1000 to 768000, not {rate}")
    if samples.ndim not in (1, 2) or samples.dtype.kind not in "fiu":
        raise JaxslotsError(f"{name}: samples must be numbers, as [samples] or [samples, channels]")
    if not samples.size:
        raise JaxslotsError(f"{name}: there are no samples")
    samples = _to_float(samples).reshape(len(samples), -1)
    if samples.shape[1] > MAX_CHANNELS:
        raise JaxslotsError(
            f"{name}: {samples.shape[1]} channels, over the limit of {MAX_CHANNELS}; "
            "the layout is [samples, channels]"
        )
    if not np.isfinite(samples).all():
        raise JaxslotsError(f"{name}: some samples are not finite")
    return Audio(samples, int(rate))


def _decode(path: Path) -> tuple[Float[np.ndarray, "samples channels"], int]:
    try:
        # A descriptor has no extension, so the content decides the format.
        with path.open("rb") as file:
            return soundfile.read(os.dup(file.fileno()), dtype="float32", always_2d=True)
    except OSError as error:
        raise JaxslotsError(f"{path}: {error.strerror}") from error
    except soundfile.LibsndfileError as error:
        raise JaxslotsError(
            f"{path}: not readable as wav, flac, mp3, ogg or aiff ({error.error_string.rstrip('.')})"
        ) from error


def _to_float(samples: Shaped[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    if samples.dtype.kind == "f":
        return samples.astype(np.float32, copy=False)
    half_range = 2.0 ** (8 * samples.dtype.itemsize - 1)
    return (samples / half_range - (samples.dtype.kind == "u")).astype(np.float32)


def resample(
    samples: Float[np.ndarray, "samples *channels"], rate: float, new_rate: float
) -> Float[np.ndarray, "resampled *channels"]:
    return samples if rate == new_rate else soxr.resample(samples, rate, new_rate)


def write_wav(path: files.PathLike, samples: Float[np.ndarray, "samples *channels"], rate: int) -> None:
    """Writes 32-bit floats, which cannot clip."""
    buffer = io.BytesIO()
    soundfile.write(buffer, samples, rate, format="WAV", subtype="FLOAT")
    files.write_bytes(path, buffer.getvalue())


@contextlib.contextmanager
def wav_writer(path: Path, like: Audio) -> Iterator[Callable[[Float[np.ndarray, "samples channels"]], None]]:
    """Writes a file of floats in the shape of `like`, a stretch at a time. It is not atomic: stage its folder."""
    container = "WAV" if like.samples.size * 4 < 2**32 - 2**16 else "RF64"
    try:
        with (
            path.open("xb", buffering=0) as file,
            soundfile.SoundFile(
                os.dup(file.fileno()), "w", like.rate, like.samples.shape[1], "FLOAT", format=container
            ) as sound,
        ):
            sound.software = _SOFTWARE
            yield sound.write
    except (soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts that all was written.
        raise JaxslotsError(f"cannot write {path.name}; is the disk full?") from error


def is_ours(path: Path) -> bool:
    """Whether `wav_writer` wrote a file."""
    try:
        with path.open("rb") as file, soundfile.SoundFile(os.dup(file.fileno())) as sound:
            return sound.software.startswith(_SOFTWARE)
    except (OSError, soundfile.LibsndfileError):
        return False
