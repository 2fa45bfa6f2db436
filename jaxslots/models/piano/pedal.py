"""From the pedal head's curves to presses of the pedal."""

import numpy as np
import scipy.ndimage
from jaxtyping import Float
from scipy.special import logit

from jaxslots.music import note_table
from jaxslots.music.note_table import NoteTable
from jaxslots.music.parts import SUSTAIN

_APART_FRAMES, _SHORTEST_FRAMES = 6, 3
_DOWN_WEIGHT = 0.3  # Of each frame's evidence against that of a lift, since neighbouring frames say the same.


def detect_presses(curves: Float[np.ndarray, "time curves"], rate: float, threshold: float) -> NoteTable:
    """A press starts at each peak over `threshold`, and ends before the next where the curves best agree on a lift.

    `curves` are the probabilities of `PEDAL_CURVES`. The result is as `keyboard.presses` gives it.
    """
    press, lift, down = curves.T
    highest = scipy.ndimage.maximum_filter1d(press, 2 * _APART_FRAMES + 1)
    starts = np.flatnonzero((press > threshold) & (press == highest))
    starts = starts[np.diff(starts, prepend=-np.inf) > _APART_FRAMES]
    lift, down = (logit(curve.astype(float).clip(1e-3, 1 - 1e-3)) for curve in (lift, down))
    # One more frame lets a press last to the end.
    evidence = _DOWN_WEIGHT * np.r_[0, down.cumsum()] + np.r_[lift, 0]
    starts = starts[starts + _SHORTEST_FRAMES < len(evidence)]
    spans = zip(starts + _SHORTEST_FRAMES, np.r_[starts, len(evidence)][1:], strict=True)
    stops = np.array([first + evidence[first:limit].argmax() for first, limit in spans])
    return note_table.table(starts / rate, stops / rate, SUSTAIN)
