"""A separated recording, as models hand it to the library and to the command line."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.audio import io

RESIDUAL = "residual"


class Stems(NamedTuple):
    names: list[str]
    shape: io.Shape
    blocks: Iterator[Float[np.ndarray, "stems samples channels"]]


def gather(stems: Stems, source: io.AudioLike) -> dict[str, Float[np.ndarray, "samples *channels"]]:
    """Whole arrays. They have an axis of channels if `source` is an array with one, or a file with several."""
    given = source[0] if isinstance(source, tuple | list) else None
    flat = stems.shape.channels == 1 and (given is None or np.ndim(given) < 2)
    whole, at = np.empty((len(stems.names), stems.shape.length, stems.shape.channels), np.float32), 0
    for block in stems.blocks:
        whole[:, at : (at := at + block.shape[1])] = block
    return dict(zip(stems.names, whole[:, :at, 0] if flat else whole[:, :at], strict=True))
