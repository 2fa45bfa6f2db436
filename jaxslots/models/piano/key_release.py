"""When keys come up in a passage that is pedalled throughout, where that cannot be heard.

There the network's belief that a key is down fades slowly, and crosses the threshold long after most players have let
go. Its first clear fall is the better guess.
"""

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from jaxslots.audio.buffer import Buffer, Signal
from jaxslots.audio.chunking import cut
from jaxslots.music.rolls import KEYS, SECTION

_PASSAGE_FRAMES, _PASSAGE_DOWN, _SURELY_DOWN = 125, 0.8, 0.9
_FALL, _FALL_FRAMES, _SURELY_HELD = 0.15, 2, 0.85


def release_early(keys: Signal, down: Float[np.ndarray, " time"], threshold: float) -> Buffer:
    """The probabilities that keys are down, [time, keys], with 0 at such falls. `down` is the pedal's.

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
        held.append(now * ~(falls & is_hidden[first : first + SECTION, None]))
    return held
