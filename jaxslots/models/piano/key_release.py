"""When keys come up in a passage that is pedalled throughout, where that cannot be heard.

There the network's belief that a key is down fades slowly, and crosses the threshold long after most players have let
go. Its first clear fall is the better guess.
"""

import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jaxtyping import Array, Bool, Float

_PASSAGE_FRAMES, _PASSAGE_DOWN, _SURELY_DOWN = 625, 0.85, 0.9  # A passage is 20 s.
_FALL, _FALL_FRAMES, _SURELY_HELD = 0.15, 2, 0.85
_HEARD_SHARE = 0.8  # Of the threshold. Where a release can be heard, the belief falls early, if anything.


def keys_down(keys: Float[Array, "time keys"], threshold: Float[Array, ""]) -> Bool[Array, "2 time keys"]:
    """From the probabilities that they are down: if releases can be heard, and if the pedal hides them.

    A fall that goes on below `threshold` needs no help, and is left alone.
    """
    padded = jnp.pad(keys, ((_FALL_FRAMES, _FALL_FRAMES), (0, 0)))
    before, after = padded[: len(keys)], padded[-len(keys) :]
    falls = (before - keys > _FALL) & (keys < _SURELY_HELD) & (after > threshold)
    return jnp.stack([keys > _HEARD_SHARE * threshold, (keys > threshold) & ~falls])


def is_hidden(down: Float[np.ndarray, " time"]) -> Bool[np.ndarray, " time"]:
    """Where the pedal hides releases, from the probability that it is down."""
    return (down > _SURELY_DOWN) & (scipy.ndimage.uniform_filter1d(down, _PASSAGE_FRAMES) > _PASSAGE_DOWN)
