"""A network's pass over a whole recording, in windows of one length."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from jaxslots import progress
from jaxslots.audio.tape import Signal, Tape
from jaxslots.audio.windows import Windows, cut

_BATCH = 4
_SILENT = 1e-3  # A window's peak, where the recording has unit power. A network would turn anything up to full level.


def by_windows(
    function: Callable[[Float[np.ndarray, "batch samples *bands"]], Float[Array, "batch time *rest"]],
    signal: Signal,
    hop: int,
    size: int,
    margin: int,
    like: tuple[int, ...],
    overhang: int = 0,
) -> Tape:
    """`function` takes `size` frames, with `overhang` more samples on each side. Silent windows give zeros.

    The signal is [samples, *bands], and the result [time, *like].
    """
    windows = Windows(max(-(-len(signal) // hop), 1), size, margin, lead=margin)
    joined = Tape(like)

    def start(numbers: range) -> tuple[list[int], Array | None]:
        starts = (windows.start(number) * hop - overhang for number in numbers)
        batch = np.stack([cut(signal, at, size * hop + 2 * overhang) for at in starts])
        audible = [n for n in numbers if n < len(windows) and np.abs(batch[n % _BATCH]).max() > _SILENT]
        return audible, function(batch) if audible else None

    firsts, ahead = range(0, len(windows), _BATCH), start(range(_BATCH))
    for first in progress.bar(firsts, "listening"):
        audible, results = ahead
        if first != firsts[-1]:  # Starting the next before fetching keeps the device busy.
            ahead = start(range(first + _BATCH, first + 2 * _BATCH))
        for number in range(first, min(first + _BATCH, len(windows))):
            kept, at = windows.kept(number), windows.start(number)
            result = np.asarray(results)[number % _BATCH] if number in audible else np.zeros((size, *like))
            joined.append(result[kept.start - at : kept.stop - at])
    return joined
