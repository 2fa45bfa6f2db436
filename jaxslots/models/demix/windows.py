"""A network's pass over a whole recording, in windows of one length."""

from collections.abc import Callable

import numpy as np
import tqdm
from jaxtyping import Array, Float

from jaxslots.audio import io
from jaxslots.audio.windows import Windows, cut
from jaxslots.data.performance import unit_power
from jaxslots.music.sampler import Wave

_BATCH = 4
_SILENT = 1e-3  # A window's peak, where the recording has unit power. A network would turn anything up to full level.


def listen(recording: io.Audio, rate: int) -> Wave:
    """One channel at unit power, or silence."""
    mono = recording.mono(rate)
    return unit_power(mono) if recording.audible_peak(mono) else np.zeros_like(mono)


def by_windows(
    function: Callable[[Float[np.ndarray, "batch samples *bands"]], Float[Array, "batch time *rest"]],
    signal: Float[np.ndarray, "samples *bands"],
    hop: int,
    size: int,
    margin: int,
    like: tuple[int, ...],
    overhang: int = 0,
) -> Float[np.ndarray, "time *rest"]:
    """`function` takes `size` frames, with `overhang` more samples on each side. Silent windows give zeros."""
    windows = Windows(max(-(-len(signal) // hop), 1), size, margin, lead=margin)
    joined = np.zeros((windows.frames, *like), np.float32)

    def start(numbers: range) -> tuple[list[int], Array]:
        starts = (windows.start(number) * hop - overhang for number in numbers)
        batch = np.stack([cut(signal, at, size * hop + 2 * overhang) for at in starts])
        return [
            n for n in numbers if n < len(windows) and np.abs(batch[n % _BATCH]).max() > _SILENT
        ], function(batch)

    firsts, ahead = range(0, len(windows), _BATCH), start(range(_BATCH))
    for first in tqdm.tqdm(firsts, disable=None, leave=False, delay=2):
        audible, results = ahead
        if first != firsts[-1]:  # Starting the next before fetching keeps the device busy.
            ahead = start(range(first + _BATCH, first + 2 * _BATCH))
        for number in audible:
            kept, at = windows.kept(number), windows.start(number)
            joined[kept.start : kept.stop] = np.asarray(results)[
                number % _BATCH, kept.start - at : kept.stop - at
            ]
    return joined
