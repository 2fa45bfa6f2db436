"""A network's pass over a whole recording, in windows of one length."""

import numpy as np

from jaxslots import progress
from jaxslots.audio.buffer import Buffer, Signal
from jaxslots.audio.windows import Windows, cut
from jaxslots.models.batcher import Batcher, Example

_SILENT = 1e-3  # A window's peak, where the recording has unit power. A network would turn anything up to full level.


def by_windows(
    network: Batcher,
    signal: Signal,
    hop: int,
    size: int,
    margin: int,
    like: tuple[int, ...],
    overhang: int = 0,
) -> Buffer:
    """`network` takes `size` frames, with `overhang` more samples on each side. Silent windows give zeros.

    The signal is [samples, *bands], and the result [time, *like].
    """
    windows = Windows(max(-(-len(signal) // hop), 1), size, margin, lead=margin)

    def example(number: int) -> Example | None:
        window = cut(signal, windows.start(number) * hop - overhang, size * hop + 2 * overhang)
        return (window,) if np.abs(window).max() > _SILENT else None

    joined, results = Buffer(like), network.map(map(example, range(len(windows))))
    for number, result in enumerate(progress.bar(results, "listening", len(windows))):
        kept, start = windows.kept(number), windows.start(number)
        frames = np.zeros((size, *like), np.float32) if result is None else result
        joined.append(frames[kept.start - start : kept.stop - start])
    return joined
