"""A separated recording, as models hand it to the library and to the command line."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.audio import io
from jaxslots.audio.separation import Separation

RESIDUAL = "residual"


class Stems(NamedTuple):
    names: list[str]
    shape: io.Shape
    blocks: Iterator[Float[np.ndarray, "stems samples channels"]]


def whole(stems: Stems) -> Float[np.ndarray, "stems samples channels"]:
    joined, at = np.empty((len(stems.names), stems.shape.length, stems.shape.channels), np.float32), 0
    for block in stems.blocks:
        joined[:, at : (at := at + block.shape[1])] = block
    return joined


def gather(stems: Stems, source: io.AudioLike) -> Separation:
    """Whole arrays. They have an axis of channels if `source` is an array with one, or a file with several."""
    given = source[0] if isinstance(source, tuple | list) else None
    flat = stems.shape.channels == 1 and (given is None or np.ndim(given) < 2)
    arrays = whole(stems)[..., 0] if flat else whole(stems)
    return Separation(zip(stems.names, arrays, strict=True), stems.shape.rate)


def write(stems: Stems, folder: Path) -> list[str]:
    """Writes NAME.wav for each, a stretch at a time, and returns those names. It is not atomic: stage the folder."""
    written = [f"{name}.wav" for name in stems.names]
    with contextlib.ExitStack() as held:
        writers = [held.enter_context(io.wav_writer(folder / file, stems.shape)) for file in written]
        for block in stems.blocks:
            for writer, samples in zip(writers, block, strict=True):
                writer(samples)
    return written
