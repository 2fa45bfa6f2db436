"""Labels a clean recording of one voice with its pitch."""

import numpy as np
import scipy.ndimage
from jaxtyping import Array, Float

from jaxslots.dsp import yin
from jaxslots.dsp.spectrogram import frame
from jaxslots.inference.programs import Program, fetch
from jaxslots.io.buffer import cut

_LOWEST_HERTZ, _HIGHEST_HERTZ, _WINDOW_SECONDS = 65, 1200, 0.03
_QUIETEST = 1e-3  # A voiced frame's power against the recording's.
_FRAMES_AT_ONCE = 256


def track(sound: Float[np.ndarray, " samples"], rate: int, hop: int) -> Float[np.ndarray, " frames"]:
    """Hertz, or 0 where the sound is not periodic. Frame i is centred on sample i * hop."""
    window, longest, step = round(rate * _WINDOW_SECONDS), rate // _LOWEST_HERTZ, _FRAMES_AT_ONCE * hop
    floor, lead = _QUIETEST * window * float(np.mean(sound**2)), window // 2 + longest // 4
    blocks = (cut(sound, start - lead, step - hop + window + longest) for start in range(0, len(sound), step))
    periods = [
        fetch(_periods(block, floor, window=window, shortest=rate // _HIGHEST_HERTZ, hop=hop))
        for block in blocks
    ]
    return scipy.ndimage.median_filter(
        rate / np.concatenate(periods, dtype=float)[: -(-len(sound) // hop)], 3
    )


@Program
def _periods(
    samples: Float[Array, " samples"], floor: Float[Array, ""], *, window: int, shortest: int, hop: int
) -> Float[Array, " frames"]:
    frames = frame(samples, len(samples) - (_FRAMES_AT_ONCE - 1) * hop, hop, _FRAMES_AT_ONCE)
    return yin.periods(frames, window, shortest, floor)
