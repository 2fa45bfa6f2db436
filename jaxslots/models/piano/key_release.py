"""When keys come up in a passage that is pedalled throughout, where that cannot be heard.

There the network's belief that a key is down fades slowly, and crosses the threshold long after most players have let
go. Its first clear fall is the better guess.
"""

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from jaxslots.io.buffer import Buffer, Signal, cut
from jaxslots.music.rolls import KEYS, SECTION

_PASSAGE_FRAMES, _PASSAGE_DOWN, _SURELY_DOWN = 625, 0.85, 0.9  # A passage is 20 s.
_FALL, _FALL_FRAMES, _SURELY_HELD = 0.15, 2, 0.85
_HEARD_THRESHOLD = (
    0.8  # Elsewhere the belief falls early, if anything, so it gets this share of the threshold.
)


def release_early(keys: Signal, down: Float[np.ndarray, " time"], threshold: float) -> Buffer:
    """From the probabilities that keys are down, [time, keys], to 1 where they are, and 0. `down` is the pedal's.

    A fall that goes on below `threshold` needs no help, and is left alone.
    """
    is_hidden = (down > _SURELY_DOWN) & (
        scipy.ndimage.uniform_filter1d(down, _PASSAGE_FRAMES) > _PASSAGE_DOWN
    )
    held = Buffer((KEYS,))
    for first in range(0, len(keys), SECTION):
        now = keys[first : first + SECTION]
        before, after = (cut(keys, first + step, len(now)) for step in (-_FALL_FRAMES, _FALL_FRAMES))
        falls = (before - now > _FALL) & (now < _SURELY_HELD) & (after > threshold)
        hidden = is_hidden[first : first + SECTION, None]
        is_down = np.where(hidden, (now > threshold) & ~falls, now > _HEARD_THRESHOLD * threshold)
        held.append(is_down.astype(np.float32))
    return held
