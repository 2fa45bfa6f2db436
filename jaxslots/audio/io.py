"""The one place where users' audio comes in and goes out."""

import contextlib
import dataclasses
import io
import itertools
import numbers
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from jaxtyping import Float, Shaped

from jaxslots import files
from jaxslots.audio.tape import Signal, Tape, stretches
from jaxslots.errors import JaxslotsError

AudioLike = files.PathLike | tuple[np.ndarray, int]

_SOFTWARE = "jaxslots"
_BLOCK = 2**17
RATE = 16_000  # At which most networks hear.
MAX_CHANNELS = 64
SAMPLE_RATES = range(1_000, 768_001)
# What is taken from a folder. A file that is named is read by its content, whatever its extension.
SUFFIXES = (
    *(
        ".wav",
        ".wave",
        ".w64",
        ".rf64",
        ".flac",
        ".mp3",
        ".mp2",
        ".ogg",
        ".oga",
        ".opus",
        ".aif",
        ".aiff",
        ".aifc",
    ),
    *(".au", ".caf", ".m4a", ".m4b", ".aac", ".ac3", ".amr", ".wma", ".wv", ".ape", ".mka"),
    *(
        ".mp4",
        ".m4v",
        ".mov",
        ".3gp",
        ".mkv",
        ".webm",
        ".avi",
        ".wmv",
        ".flv",
        ".ogv",
        ".mpg",
        ".mpeg",
        ".mts",
    ),
)


class Shape(NamedTuple):
    rate: int
    channels: int
    length: int  # A file may claim more than it holds.


@dataclasses.dataclass(frozen=True)
class Recording:
    samples: Signal  # Of [samples, channels].
    rate: int

    @property
    def shape(self) -> Shape:
        return Shape(self.rate, self.samples.shape[1], len(self.samples))


@dataclasses.dataclass(frozen=True)
class Audio(Recording):
    """A recording that is held in memory."""

    samples: Float[np.ndarray, "samples channels"]

    def mono(self, rate: int) -> Float[np.ndarray, " samples"]:
        """One channel at `rate`, without its DC offset."""
        if not len(self.samples):
            return np.zeros(0, np.float32)
        channels = self.samples - self.samples.mean(0, dtype=np.float64)
        mixed = channels.mean(1)
        if (channel := lone_channel(channels.var(0), mixed.var())) is not None:
            mixed = channels[:, channel]
        return resample(mixed.astype(np.float32), self.rate, rate)

    def audible_peak(self, mono: Float[np.ndarray, " samples"]) -> float:
        """The peak of what `mono` gave; or 0 for silence, and for what is left of a constant."""
        peak = float(np.abs(mono).max(initial=0))
        return peak if peak > max(1e-6 * np.abs(self.samples).max(), 1e-30) else 0.0


def lone_channel(variances: Float[np.ndarray, " channels"], of_mean: float) -> int | None:
    """The loudest channel, if the mean of them all is of no use because they are of opposite polarity."""
    return int(variances.argmax()) if of_mean * (2 * len(variances)) ** 2 < variances.max() else None


def with_rate(audio: AudioLike | np.ndarray, sample_rate: int | None) -> AudioLike:
    """For methods that also take samples and their rate as two arguments."""
    if sample_rate is not None and isinstance(audio, str | os.PathLike):
        raise JaxslotsError(
            "a file has its own sample rate; leave out sample_rate, and give other arguments by name"
        )
    return audio if sample_rate is None else (audio, sample_rate)  # type: ignore[return-value]


def read(source: AudioLike) -> Audio:
    """Reads a file, or takes `(samples, rate)` with samples as [samples] or [samples, channels]."""
    if isinstance(source, str | os.PathLike):
        with _opened(Path(source)) as sound, _decoding(Path(source)):
            return _checked(
                os.fspath(source), sound.read(sound.frames, "float32", always_2d=True), sound.samplerate
            )
    if isinstance(source, tuple | list) and len(source) == 2:
        return _checked("the audio", np.asarray(source[0]), source[1])
    raise JaxslotsError(f"audio must be a path or (samples, sample_rate), not {type(source).__name__}")


def spool(source: AudioLike) -> Recording:
    """As `read`, but a long file's samples wait on a tape."""
    if not isinstance(source, str | os.PathLike):
        return read(source)
    shape, blocks = stream(source)
    return Recording(Tape((shape.channels,), blocks), shape.rate)


def stream(source: AudioLike | Recording) -> tuple[Shape, Iterator[Float[np.ndarray, "samples channels"]]]:
    """As `read`, a stretch at a time. A fault late in a file is raised when its stretch is reached."""
    if not isinstance(source, str | os.PathLike):
        audio = source if isinstance(source, Recording) else read(source)
        return audio.shape, stretches(audio.samples, _BLOCK)
    sound, name = _opened(Path(source)), os.fspath(source)

    def blocks() -> Iterator[np.ndarray]:
        with sound:
            for number in itertools.count():
                with _decoding(Path(name)):
                    block = sound.read(_BLOCK, "float32", always_2d=True)
                if number and not len(block):
                    return
                yield _checked(name, block, sound.samplerate).samples

    shape, rest = Shape(sound.samplerate, sound.channels, sound.frames), blocks()
    return shape, itertools.chain([next(rest)], rest)


def _checked(name: str, samples: np.ndarray, rate: int) -> Audio:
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


class _Forward(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Or soundfile would seek after each read, which costs an MP3 decoder the bits that it has in reserve."""
        return False


def _opened(path: Path) -> soundfile.SoundFile:
    # A descriptor has no extension, so the content decides the format.
    with _decoding(path), path.open("rb") as file:
        return _Forward(os.dup(file.fileno()))


@contextlib.contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        yield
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
def wav_writer(path: Path, like: Shape) -> Iterator[Callable[[Float[np.ndarray, "samples channels"]], None]]:
    """Writes a file of floats in the shape of `like`, a stretch at a time. It is not atomic: stage its folder."""
    container = "WAV" if like.length * like.channels * 4 < 2**32 - 2**16 else "RF64"
    try:
        with (
            path.open("xb", buffering=0) as file,
            soundfile.SoundFile(
                os.dup(file.fileno()), "w", like.rate, like.channels, "FLOAT", format=container
            ) as sound,
        ):
            sound.software = _SOFTWARE
            yield sound.write
    except (soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts that all was written.
        raise JaxslotsError(f"cannot write {path.name}; is the disk full?") from error


def is_ours(path: Path) -> bool:
    """Whether `wav_writer` wrote a file."""
    try:
        with _opened(path) as sound:
            return sound.software.startswith(_SOFTWARE)
    except JaxslotsError:
        return False
