"""The one place where users' audio comes in and goes out."""

import contextlib
import dataclasses
import io
import itertools
import math
import numbers
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import soundfile
import soxr
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from jaxslots import files, progress
from jaxslots.audio import sndfile
from jaxslots.audio.buffer import Buffer, Signal, View, iter_blocks
from jaxslots.audio.decoder import Damaged, Decoder, Unknown
from jaxslots.errors import JaxslotsError

AudioLike = files.PathLike | tuple[np.ndarray, int]
Blocks = Iterator[Float[np.ndarray, "samples channels"]]

_SOFTWARE = "jaxslots"
_BLOCK = 2**17
_LOUDEST = 1e30  # Sums of larger samples would leave float32.
RATE = 16_000  # At which most networks hear.
MAX_CHANNELS, MAX_HOURS = 64, 12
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
    length: int  # For a file that is still to be read, only what it declares, which may be 0.


@dataclasses.dataclass(frozen=True)
class Recording:
    samples: Signal  # Of [samples, channels].
    rate: int

    @property
    def shape(self) -> Shape:
        return Shape(self.rate, self.samples.shape[1], len(self.samples))

    def centred(self) -> tuple["Recording", Float[np.ndarray, " channels"]]:
        """Without its DC offset, which a changing mask would turn into thumps; and that offset."""
        total = sum(
            np.einsum("sc->c", block, dtype=np.float64) for block in iter_blocks(self.samples, _BLOCK)
        )
        offset = np.asarray(total / len(self.samples), np.float32)
        return Recording(View(self.samples, lambda stretch: stretch - offset), self.rate), offset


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
        shape, blocks = _decoded(source)
        return Audio(np.concatenate(list(blocks)), shape.rate)
    if isinstance(source, tuple | list) and len(source) == 2:
        return _given(*source)
    raise JaxslotsError(f"audio must be a path or (samples, sample_rate), not {type(source).__name__}")


def spool(source: AudioLike) -> Recording:
    """As `read`, but a long file's samples wait on a tape."""
    if not isinstance(source, str | os.PathLike):
        return read(source)
    shape, blocks = stream(source)
    return Recording(Buffer((shape.channels,), blocks), shape.rate)


def stream(source: AudioLike | Recording) -> tuple[Shape, Blocks]:
    """As `read`, a stretch at a time. A fault late in a file is raised when its stretch is reached."""
    if isinstance(source, str | os.PathLike):
        shape, blocks = _decoded(source)
        return shape, progress.bar(blocks, "reading", -(-shape.length // _BLOCK))
    audio = source if isinstance(source, Recording) else read(source)
    return audio.shape, iter_blocks(audio.samples, _BLOCK)


def _given(samples: ArrayLike, rate: int) -> Audio:
    name, layout = "the audio", "[samples] or [samples, channels]"
    try:
        array = np.asarray(samples)
    except ValueError as error:
        raise JaxslotsError(f"{name}: its channels differ in length") from error
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiu":
        raise JaxslotsError(f"{name}: samples must be numbers, as {layout}")
    if not array.size:
        raise JaxslotsError(f"{name}: there are no samples")
    array = array.reshape(len(array), -1)
    if array.shape[1] > MAX_CHANNELS:
        name += f", whose layout is {layout}"
    _check_shape(name, rate, array.shape[1], len(array))
    _check_samples(name, array)
    return Audio(_to_float(array), int(rate))


def _decoded(path: files.PathLike) -> tuple[Shape, Blocks]:
    """What the header tells is checked at once, and so is the first block."""
    name = str(Path(path))

    def decoding() -> Iterator[Any]:
        try:
            with Path(path).open("rb", buffering=0) as file:
                rate, channels, seconds, blocks = _decoder(file, name)
                _check_shape(name, rate, channels, seconds * rate)
                yield Shape(rate, channels, round(seconds * rate))
                count = 0
                for block in blocks:
                    _check_shape(name, rate, channels, count := count + len(block))
                    _check_samples(name, block)
                    yield block
        except OSError as error:
            raise JaxslotsError(f"{name}: {error.strerror}") from error
        except Damaged as error:
            raise JaxslotsError(f"{name}: {error}") from error
        if not count:
            raise JaxslotsError(f"{name}: there are no samples")

    shape = next(rest := decoding())
    return shape, itertools.chain([next(rest)], rest)


def _decoder(file: BinaryIO, name: str) -> Decoder:
    if file.seekable() and not file.read(1):
        raise Damaged("the file is empty")
    try:
        return sndfile.decoder(file, _BLOCK)
    except Unknown as error:
        cause = f": truncated or damaged ({error})" if error.args else ""
    if not file.seekable():
        raise Damaged("not readable from a pipe, which must carry wav or aiff; save it as a file")
    try:
        from jaxslots.audio import containers

        return containers.decoder(file, name, _BLOCK)
    except ImportError as error:
        raise Damaged(
            f"not readable without PyAV, which reads m4a and video: pip install av{cause}"
        ) from error
    except Unknown as error:
        raise Damaged(f"not readable as wav, flac, mp3, ogg, aiff, m4a or video{cause}") from error


def _check_shape(name: str, rate: int, channels: int, length: float) -> None:
    if not isinstance(rate, numbers.Real) or not (
        math.isfinite(rate) and rate % 1 == 0 and int(rate) in SAMPLE_RATES
    ):
        raise JaxslotsError(
            f"{name}: the sample rate must be a whole number from {SAMPLE_RATES[0]} to {SAMPLE_RATES[-1]}, not {rate}"
        )
    if channels > MAX_CHANNELS:
        raise JaxslotsError(f"{name}: {channels} channels, over the limit of {MAX_CHANNELS}")
    if length / rate > MAX_HOURS * 3600:
        raise JaxslotsError(f"{name}: longer than the limit of {MAX_HOURS} hours; cut it into parts")


def _check_samples(name: str, samples: Shaped[np.ndarray, "samples channels"]) -> None:
    extreme = max(float(samples.max()), -float(samples.min()))
    if not math.isfinite(extreme):
        raise JaxslotsError(f"{name}: some samples are not finite")
    if extreme > _LOUDEST:
        raise JaxslotsError(f"{name}: some samples are beyond {_LOUDEST:g}, where full scale is 1")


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
                sndfile.handle(file), "w", like.rate, like.channels, "FLOAT", format=container
            ) as sound,
        ):
            sound.software = _SOFTWARE
            yield sound.write
    except (soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts that all was written.
        raise JaxslotsError(f"cannot write {path.name}; is the disk full?") from error


def is_ours(path: Path) -> bool:
    """Whether `wav_writer` wrote a file."""
    try:
        if not path.is_file():
            return False
        with path.open("rb", buffering=0) as file, soundfile.SoundFile(sndfile.handle(file)) as sound:
            return sound.software.startswith(_SOFTWARE)
    except (OSError, soundfile.LibsndfileError):
        return False
