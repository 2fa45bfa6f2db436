"""A separated recording, as models hand it to the library and to the command line."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxslots.inference.separation import Separation
from jaxslots.io import audio as audio_io
from jaxslots.io import encoder
from jaxslots.io.buffer import Buffer
from jaxslots.io.turns import Turn
from jaxslots.music.tuning import STANDARD

RESIDUAL = "residual"


@dataclasses.dataclass
class Stems:
    """The stems' names, the shape that they share, and their samples block by block. It unpacks into these three."""

    names: list[str]
    shape: audio_io.Shape
    blocks: Iterator[Float[np.ndarray, "stems samples channels"]]
    tuning: float = STANDARD  # The A, in hertz, that the model took the recording to have.
    turns: list[Turn] | None = None  # Who speaks when, if the model tells speakers apart.

    def __iter__(self) -> Iterator[Any]:
        return iter((self.names, self.shape, self.blocks))


def whole(stems: Stems) -> Float[np.ndarray, "stems samples channels"]:
    """All the blocks as one array."""
    joined = np.empty((len(stems.names), stems.shape.length, stems.shape.channels), np.float32)
    start = 0
    for block in stems.blocks:
        joined[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    return joined


def gather(stems: Stems, source: audio_io.AudioLike) -> Separation:
    """Whole arrays. They have an axis of channels if `source` is an array with one, or a file with several."""
    given = source[0] if isinstance(source, tuple | list) else None
    flat = stems.shape.channels == 1 and (given is None or np.ndim(given) < 2)
    arrays = whole(stems)[..., 0] if flat else whole(stems)
    shape, sources = stems.shape, zip(stems.names, arrays, strict=True)
    return Separation(sources, shape.rate, stems.tuning, stems.turns, shape.layout, shape.tags)


def write(
    stems: Stems, folder: Path, encoding: encoder.Encoding = encoder.FLOAT_WAV, label: str = "the stems"
) -> dict[str, float]:
    """Writes a file for each stem in constant memory, and returns each one's peak by its name. `label` is for warnings.

    Stage the folder: it is not atomic.
    """
    shape, paths = stems.shape, [folder / f"{name}.{encoding.format}" for name in stems.names]
    encoding.check(shape)
    if encoding.can_clip:  # The gain is known only once the last sample is.
        buffers = [Buffer((shape.channels,)) for _ in paths]
        peaks = _distribute(stems, [buffer.append for buffer in buffers])
        encoder.write_unclipped(dict(zip(paths, buffers, strict=True)), shape, encoding, label)
    else:
        with contextlib.ExitStack() as held:
            peaks = _distribute(stems, [held.enter_context(encoder.writer(path, shape)) for path in paths])
    return {path.name: float(peak) for path, peak in zip(paths, peaks, strict=True)}


def _distribute(stems: Stems, writers: list[encoder.Write]) -> Float[np.ndarray, " stems"]:
    peaks = np.zeros(len(writers))
    for block in stems.blocks:
        peaks = np.maximum(peaks, np.abs(block).max((1, 2), initial=0))
        for writer, samples in zip(writers, block, strict=True):
            writer(samples)
    return peaks
