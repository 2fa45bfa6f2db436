"""The one place where users' audio comes in: as a path, bytes, a file object or an array."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import soxr
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from jaxslots.errors import JaxslotsError, describe, warn_once
from jaxslots.io import progress
from jaxslots.io.buffer import Buffer, Signal, iter_blocks
from jaxslots.io.source import Encoded, Source, is_encoded
from jaxslots.io.timestamps import in_seconds

AudioLike: TypeAlias = Encoded | Source | tuple[np.ndarray, int]
# FFmpeg's name for the loudspeaker of each channel, such as "FL" or "LFE", or "NONE" where the file names none.
Layout = tuple[str, ...]
Tags = tuple[tuple[str, str], ...]  # Such as (("title", "Tin Roof"), ("artist", "The Examples")).
Blocks = Iterator[Float[np.ndarray, "samples channels"]]

_BLOCK = 2**18  # Samples of all channels together.
_LOUDEST = 1e30  # Sums of larger samples would leave float32.
RATE, FULL_RATE = 16_000, 44_100  # Of most networks' input, and of those that hear everything.
MAX_CHANNELS, MAX_HOURS = 64, 12
SAMPLE_RATES = range(1_000, 768_001)
# The extensions of audio and video. A file is read by its content, whatever its extension.
SUFFIXES = (
    *(".wav", ".wave", ".w64", ".rf64", ".flac", ".mp3", ".mp2", ".ogg", ".oga", ".opus", ".spx"),
    *(".aif", ".aiff", ".aifc", ".au", ".caf", ".m4a", ".m4b", ".aac", ".ac3", ".eac3", ".dts"),
    *(".amr", ".wma", ".wv", ".ape", ".tta", ".tak", ".mpc", ".dsf", ".mka", ".weba"),
    *(".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".wmv", ".flv", ".ogv"),
    *(".mpg", ".mpeg", ".mts", ".m2ts", ".ts", ".vob", ".mxf"),
)


@dataclasses.dataclass(frozen=True)
class Shape:
    """All that is known of a recording but its samples. Its stems are written with the same."""

    rate: int
    channels: int
    length: int  # For a file that is still to be read, only what it declares, which may be 0.
    layout: Layout = ()
    tags: Tags = ()


@dataclasses.dataclass(frozen=True)
class Recording:
    """Float32 samples of [samples, channels], in memory or in a buffer, and their rate."""

    samples: Signal
    rate: int
    layout: Layout = ()
    tags: Tags = ()

    @property
    def shape(self) -> Shape:
        return Shape(self.rate, self.samples.shape[1], len(self.samples), self.layout, self.tags)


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
    """For methods that also take samples and their rate as two arguments: the two as one."""
    if sample_rate is not None and is_encoded(audio):
        raise JaxslotsError(
            "a file has its own sample rate; leave out sample_rate, and give other arguments by name"
        )
    return audio if sample_rate is None else (audio, sample_rate)  # type: ignore[return-value]


def read(source: AudioLike) -> Audio:
    """All the samples of a file, given by its path, as bytes or as a file object, or of `(samples, rate)`.

    Arrays are [samples] or [samples, channels]. A damaged file gives what it holds, with a warning.
    """
    if isinstance(source, tuple | list) and len(source) == 2:
        return _given(*source)
    shape, blocks = _decoded(source)
    return Audio(np.concatenate(list(blocks)), shape.rate, shape.layout, shape.tags)


def spool(source: AudioLike) -> Recording:
    """As `read`, but a long file's samples go to a temporary file."""
    if isinstance(source, tuple | list):
        return read(source)
    shape, blocks = stream(source)
    return Recording(Buffer((shape.channels,), blocks), shape.rate, shape.layout, shape.tags)


def stream(source: AudioLike | Recording) -> tuple[Shape, Blocks]:
    """As `read`, a block at a time. A fault late in a file is reported when its block is reached."""
    if isinstance(source, Recording | tuple | list):
        audio = source if isinstance(source, Recording) else read(source)
        return audio.shape, iter_blocks(audio.samples, _BLOCK // audio.shape.channels)
    shape, blocks = _decoded(source)
    return shape, progress.bar(blocks, "reading", -(-shape.length * shape.channels // _BLOCK))


def is_decodable(path: Path) -> bool:
    """Whether a regular file holds sound that can be read, whatever its extension."""
    try:
        return path.is_file() and bool(_decoded(Source(path, duration=0.001)))
    except JaxslotsError:
        return False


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


def _decoded(given: Any) -> tuple[Shape, Blocks]:
    """What the header tells is checked at once, and so is the first block."""
    from jaxslots.io.decoder import Decoder

    if not isinstance(given, Source) and not is_encoded(given):
        raise JaxslotsError(
            f"audio must be a path or (samples, sample_rate), or a file as bytes or a file object, "
            f"not {type(given).__name__}"
        )
    source = given if isinstance(given, Source) else Source(given)

    def shape_and_blocks() -> Iterator[Any]:
        try:
            with source.open() as file:
                decoder = Decoder(file, source.name, source.track)
                rate, channels = decoder.rate, len(decoder.layout)
                seconds = min(max(decoder.seconds - source.start, 0), source.duration or math.inf)
                _check_shape(source.name, rate, channels, seconds * rate)
                yield Shape(rate, channels, round(seconds * rate), decoder.layout, decoder.tags)
                yield from _checked(_excerpt(decoder.blocks(_BLOCK), source, rate), source.name, rate)
        except OSError as error:
            raise JaxslotsError(f"{source.name}: {error.strerror or describe(error)}") from error

    rest = shape_and_blocks()
    shape, first = next(rest), next(rest)
    return shape, itertools.chain([first], rest)


def _excerpt(blocks: Blocks, source: Source, rate: int) -> Blocks:
    """The part that `source` asks for. What follows it is not decoded."""
    start, position = round(source.start * rate), 0
    stop = None if source.duration is None else start + max(round(source.duration * rate), 1)
    for block in blocks:
        part = block[max(start - position, 0) : None if stop is None else stop - position]
        position += len(block)
        if len(part):
            yield part
        if stop is not None and position >= stop:
            return
    if position <= start:
        raise JaxslotsError(
            f"{source.name}: it ends at {in_seconds(position / rate)}, before the start at {source.start:g} s"
        )


def _checked(blocks: Blocks, name: str, rate: int) -> Blocks:
    """Blocks within the limits, with silence for each sample that is not finite."""
    count, values, replaced = 0, 0, 0
    for block in blocks:
        count += len(block)
        values += block.size
        _check_shape(name, rate, block.shape[1], count)
        if not (finite := np.isfinite(block)).all():
            replaced += block.size - int(finite.sum())
            block = np.where(finite, block, np.float32(0))
        _check_samples(name, block)
        yield block
    if replaced == values:
        raise JaxslotsError(f"{name}: its samples are not finite")
    if replaced:
        warn_once(
            f"{name}: {replaced} of its {values} samples are not finite (NaN or infinity), and are read as 0"
        )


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
    """The samples at `new_rate`."""
    return samples if rate == new_rate else soxr.resample(samples, rate, new_rate)
