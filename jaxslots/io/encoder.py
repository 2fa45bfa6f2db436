"""Writes stems as wav, flac or mp3, with their channel layout and tags, and without clipping."""

import contextlib
import dataclasses
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from jaxslots.errors import JaxslotsError, check_choice, warn
from jaxslots.io.audio import Shape, Tags
from jaxslots.io.buffer import Signal, iter_blocks

Write = Callable[[Float[np.ndarray, "samples channels"]], None]

_BITS = {"wav": (32, 16, 24), "flac": (24, 16), "mp3": ()}  # The first is the default.
_MOST_CHANNELS = {"flac": 8, "mp3": 2}
_HIGHEST_FLAC_RATE = 655_350
_MP3_RATES = (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
_MP3_CEILING = 0.95  # A decoded MP3 overshoots.
_BLOCK = 2**14
# In the order of the bits of a wav file's channel mask, which is also the order of its channels.
_SPEAKERS = (
    *("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC"),
    *("SL", "SR", "TC", "TFL", "TFC", "TFR", "TBL", "TBC", "TBR"),
)
_ID3_FRAMES = {"title": b"TIT2", "artist": b"TPE1"}
_FLAC_MASK = "WAVEFORMATEXTENSIBLE_CHANNEL_MASK=0x{:08X}"
_FLAC_PLACEHOLDER = "?" * (len(_FLAC_MASK.format(0)) - len("comment="))


@dataclasses.dataclass(frozen=True)
class Encoding:
    """A file format, "wav", "flac" or "mp3", and the bits of a sample. 32 bits are floats, the default for wav."""

    format: str = "wav"
    bits: int | None = None

    def __post_init__(self) -> None:
        check_choice("format", self.format, _BITS)
        choices = _BITS[self.format]
        if self.bits is None:
            object.__setattr__(self, "bits", next(iter(choices), None))
        elif not choices:
            raise JaxslotsError(f"{self.format} has no bit depth; leave out the bits")
        elif self.bits not in choices:
            valid = " or ".join(map(str, sorted(choices)))
            raise JaxslotsError(f"{self.format} takes {valid} bits, not {self.bits}")

    @property
    def can_clip(self) -> bool:
        return self.bits != 32

    def check(self, shape: Shape) -> None:
        """Raises if the format cannot hold a recording of this shape."""
        if shape.channels > (most := _MOST_CHANNELS.get(self.format, shape.channels)):
            raise JaxslotsError(
                f"{self.format} holds at most {most} channels, not {shape.channels}; choose wav"
            )
        if self.format == "flac" and shape.rate > _HIGHEST_FLAC_RATE:
            raise JaxslotsError(f"flac holds at most {_HIGHEST_FLAC_RATE} Hz, not {shape.rate}; choose wav")

    def rate_for(self, rate: int) -> int:
        """The sample rate of the files. MP3 has only a few."""
        if self.format != "mp3":
            return rate
        return next((its for its in _MP3_RATES if its >= rate), _MP3_RATES[-1])


FLOAT_WAV = Encoding()


def write_unclipped(signals: Mapping[Path, Signal], like: Shape, encoding: Encoding, label: str) -> None:
    """Writes signals of [samples, channels] with the rate, layout and tags of `like`.

    If one would clip, all are turned down alike, so that they keep their balance. A warning about `label` says so.
    """
    gain = min((_largest_gain(signal, encoding) for signal in signals.values()), default=1.0)
    while True:
        for path, signal in signals.items():
            path.unlink(missing_ok=True)
            shape = dataclasses.replace(like, channels=signal.shape[1], length=len(signal))
            with writer(path, shape, encoding) as write:
                for block in iter_blocks(signal, _BLOCK):
                    write(block if gain == 1 else block * gain)
        peak = max(map(_decoded_peak, signals), default=0) if encoding.format == "mp3" else 0
        if peak < 1:
            break
        gain *= _MP3_CEILING / peak
    if (decibels := -20 * np.log10(gain)) >= 0.005:
        warn(f"{label}: turned down by {decibels:.2f} dB so that nothing clips; 32-bit wav keeps the level")
    if signals and (rate := encoding.rate_for(like.rate)) != like.rate:
        warn(f"{label}: resampled to {rate} Hz, since {encoding.format} has no {like.rate} Hz")


def _largest_gain(signal: Signal, encoding: Encoding) -> float:
    """At most 1."""
    if not encoding.can_clip:
        return 1.0
    highest = 1 - 2.0 ** (1 - encoding.bits) if encoding.bits else _MP3_CEILING
    lowest = -1.0 if encoding.bits else -_MP3_CEILING
    excess = 1.0
    for block in iter_blocks(signal, _BLOCK):
        excess = max(excess, float(block.max()) / highest, float(block.min()) / lowest)
    return 1 / excess


def _decoded_peak(path: Path) -> float:
    peak = 0.0
    with _Forward(_native(path)) as sound:
        while len(block := sound.read(_BLOCK)):
            peak = max(peak, float(np.abs(block).max()))
    return peak


class _Forward(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Or soundfile would seek after each read, which costs an MP3 decoder the bits that it has in reserve."""
        return False


def _native(path: Path) -> str | bytes:
    """soundfile cannot encode a name that is not valid Unicode."""
    return str(path) if os.name == "nt" else os.fsencode(path)


@contextlib.contextmanager
def writer(path: Path, shape: Shape, encoding: Encoding = FLOAT_WAV) -> Iterator[Write]:
    """Gives a function that appends samples to a new file. Stage it: it is not atomic."""
    encoding.check(shape)
    rate, mask = encoding.rate_for(shape.rate), _channel_mask(shape)
    # A QuickTime file may have another order than wav and flac.
    order = np.argsort([_SPEAKERS.index(name) for name in shape.layout]) if mask else slice(None)
    resampler = soxr.ResampleStream(shape.rate, rate, shape.channels) if rate != shape.rate else None

    def write(samples: Float[np.ndarray, "samples channels"], last: bool = False) -> None:
        if resampler is not None:
            samples = resampler.resample_chunk(np.ascontiguousarray(samples, np.float32), last=last)
        sound.write(_quantised(samples[:, order], encoding.bits))

    options = _options(shape, encoding, bool(mask))
    path.touch(exist_ok=False)
    try:
        with soundfile.SoundFile(_native(path), "w", rate, shape.channels, **options) as sound:
            for key, text in shape.tags:
                if text and encoding.format != "mp3":
                    setattr(sound, key, text)
            if mask and encoding.format == "flac":
                sound.comment = _FLAC_PLACEHOLDER
            yield write
            if resampler is not None:
                write(np.zeros((0, shape.channels), np.float32), last=True)
        # An encoder writes its last frames on closing, where libsndfile reports no failure.
        with path.open("r+b", buffering=0) as file:
            size = file.seek(0, 2)
            file.write(b"\0")
            file.truncate(size)
    except (soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts that all was written.
        raise JaxslotsError(f"cannot write {path.name}; is the disk full?") from error
    if mask:
        _write_mask(path, encoding.format, mask)
    if shape.tags and encoding.format == "mp3":
        _prepend_id3(path, shape.tags)


def _options(shape: Shape, encoding: Encoding, has_layout: bool) -> dict[str, Any]:
    if encoding.bits is None:  # The highest bit rate: 320 kbit/s from 32 kHz up.
        return {"format": "MP3", "bitrate_mode": "CONSTANT", "compression_level": 0.0}
    subtype = f"PCM_{encoding.bits}" if encoding.can_clip else "FLOAT"
    if encoding.format == "flac":
        return {"format": "FLAC", "subtype": subtype}
    if shape.length * shape.channels * encoding.bits // 8 >= 2**32 - 2**16:
        return {"format": "RF64", "subtype": subtype}
    return {"format": "WAVEX" if has_layout else "WAV", "subtype": subtype}


def _quantised(samples: Float[np.ndarray, "samples channels"], bits: int | None) -> np.ndarray:
    """Rounded to the top `bits` of 32-bit integers. libsndfile would round down."""
    if bits is None or bits == 32:
        return samples
    scale = 2 ** (bits - 1)
    steps = np.rint(samples.astype(np.float64) * scale).clip(-scale, scale - 1)
    return steps.astype(np.int32) << (32 - bits)


def _channel_mask(shape: Shape) -> int:
    """0 for mono and stereo, which need none, and for a layout that wav cannot express."""
    speakers = set(shape.layout) & set(_SPEAKERS)
    if shape.channels <= 2 or not len(speakers) == len(shape.layout) == shape.channels:
        return 0
    return sum(1 << _SPEAKERS.index(name) for name in speakers)


def _write_mask(path: Path, format: str, mask: int) -> None:
    """soundfile has no way to pass a layout on, so it is written over its place in the header."""
    with path.open("r+b") as file:
        header = file.read(4096)
        if format == "flac":
            file.seek(header.index(_FLAC_PLACEHOLDER.encode()) - len("comment="))
            file.write(_FLAC_MASK.format(mask).encode())
        else:
            file.seek(header.index(b"fmt ") + 28)
            file.write(mask.to_bytes(4, "little"))


def _prepend_id3(path: Path, tags: Tags) -> None:
    """libsndfile would write an MP3's tags as Latin-1, which garbles other letters."""
    frames = b""
    for key, text in tags:
        content = b"\1" + text.encode("utf-16")
        frames += _ID3_FRAMES[key] + len(content).to_bytes(4) + b"\0\0" + content
    untagged = path.rename(path.with_suffix(".untagged"))
    with untagged.open("rb") as sound, path.open("xb") as file:
        file.write(b"ID3\3\0\0\0\0" + bytes(divmod(len(frames), 128)) + frames)
        shutil.copyfileobj(sound, file)
    untagged.unlink()
