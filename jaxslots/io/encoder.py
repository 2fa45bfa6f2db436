"""Writes stems as wav, flac or mp3, with their channel layout and tags, and without clipping."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxslots.errors import JaxslotsError, check_choice, warn
from jaxslots.io.audio import Shape, stream
from jaxslots.io.buffer import Signal, iter_blocks

Write = Callable[[Float[np.ndarray, "samples channels"]], None]

# FFmpeg's encoder and its sample format, by the bits of a sample. A format's first is its default.
_CODECS: dict[str, dict[int | None, tuple[str, str]]] = {
    "wav": {32: ("pcm_f32le", "flt"), 16: ("pcm_s16le", "s16"), 24: ("pcm_s24le", "s32")},
    "flac": {24: ("flac", "s32"), 16: ("flac", "s16")},
    "mp3": {None: ("libmp3lame", "fltp")},
}
_OPTIONS = {
    "fflags": "+bitexact",
    "rf64": "auto",
    "id3v2_version": "3",
}  # The first leaves out FFmpeg's name.
_MOST_CHANNELS = {"flac": 8, "mp3": 2}
_HIGHEST_FLAC_RATE = 655_350
_MP3_RATES = (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
_MP3_CEILING = 0.95  # A decoded MP3 overshoots.
_BLOCK = 2**16
# In the order of the bits of a wav file's channel mask, which is also the order of its channels.
_SPEAKERS = (
    *("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC"),
    *("SL", "SR", "TC", "TFL", "TFC", "TFR", "TBL", "TBC", "TBR"),
)


@dataclasses.dataclass(frozen=True)
class Encoding:
    """A file format, "wav", "flac" or "mp3", and the bits of a sample. 32 bits are floats, the default for wav."""

    format: str = "wav"
    bits: int | None = None

    def __post_init__(self) -> None:
        check_choice("format", self.format, _CODECS)
        choices = _CODECS[self.format]
        if self.bits is None:
            object.__setattr__(self, "bits", next(iter(choices)))
        elif None in choices:
            raise JaxslotsError(f"{self.format} has no bit depth; leave out the bits")
        elif self.bits not in choices:
            valid = " or ".join(sorted(map(str, choices)))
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
            shape = dataclasses.replace(like, channels=signal.shape[1], length=len(signal))
            with writer(path, shape, encoding) as write:
                for block in iter_blocks(signal, _BLOCK):
                    write(block if gain == 1 else block * gain)
        decoded = (block for path in signals if encoding.format == "mp3" for block in stream(path)[1])
        if (peak := max((float(np.abs(block).max()) for block in decoded), default=0)) < 1:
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


@contextlib.contextmanager
def writer(path: Path, shape: Shape, encoding: Encoding = FLOAT_WAV) -> Iterator[Write]:
    """Gives a function that appends samples to a new file. Stage it: it is not atomic."""
    import av

    encoding.check(shape)
    layout, order = _layout(shape)
    codec, samples_as = _CODECS[encoding.format][encoding.bits]

    def write(samples: Float[np.ndarray, "samples channels"]) -> None:
        if len(samples):
            row = np.ascontiguousarray(samples[:, order], np.float32).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(row, "flt", layout)
            frame.sample_rate = shape.rate
            file.mux(track.encode(frame))

    try:
        with av.open(f"file:{path}", "w", encoding.format, container_options=_OPTIONS) as file:
            file.metadata.update(shape.tags)
            track: Any = file.add_stream(
                codec, encoding.rate_for(shape.rate), layout=layout, format=samples_as
            )
            track.bit_rate = (
                320_000  # Of an MP3. At a low sample rate, the encoder takes the highest that it has.
            )
            file.start_encoding()
            yield write
            file.mux(track.encode())
    except av.FFmpegError as error:
        raise JaxslotsError(f"cannot write {path.name}: {error.strerror}") from error


def _layout(shape: Shape) -> tuple[str, slice | list[int]]:
    """FFmpeg's name for the loudspeakers, and their channels in that order. A QuickTime file may have another."""
    speakers = [name for name in _SPEAKERS if name in shape.layout]
    if shape.channels > 2 and len(speakers) == len(shape.layout) == shape.channels:
        return "+".join(speakers), [shape.layout.index(name) for name in speakers]
    return {1: "mono", 2: "stereo"}.get(shape.channels, f"{shape.channels} channels"), slice(None)
