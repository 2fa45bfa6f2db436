"""Each beat's place in its bar: the likeliest run of bars, given how much each beat sounds like a downbeat."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxslots.decoding.paths import viterbi

_USUAL_CHORD_CHANGE = 0.3
# In nats for each beat, by its meter. The middle of a bar of four often sounds like its start.
_METER_COSTS, _RARE_METER_COST = {2: 0.15, 3: 0.03, 4: 0.0}, 0.06
_METER_CHANGE, _SHORT_BAR = 8.0, 12.0


def positions(evidence: Float[np.ndarray, " beats"], meters: Sequence[int]) -> Int[np.ndarray, " beats"]:
    """From 1, for beats in a row with that evidence, in nats, of being downbeats. A bar has one of `meters` beats."""
    meter, position = np.array([(beats, place + 1) for beats in meters for place in range(beats)]).T
    ends, starts = (position == meter)[:, None], position == 1
    follows = (meter[:, None] == meter) & ((position[:, None] + 1 == position) | (ends & starts))
    steps = np.select([follows, ends & starts, starts[None]], [0, _METER_CHANGE, _SHORT_BAR], np.inf)
    costs = [_METER_COSTS.get(beats, _RARE_METER_COST) for beats in meter]
    return position[viterbi(evidence[:, None] * starts - costs, steps)]


def chord_changes(
    triads: Float[np.ndarray, "time 25"], frames: Int[np.ndarray, " beats"]
) -> Float[np.ndarray, " beats"]:
    """By how much more than usual the chords' probabilities change at each beat. The beats start at `frames`."""
    sums = np.add.reduceat(triads, frames.clip(None, len(triads) - 1))
    means = sums / sums.sum(1, keepdims=True)
    return np.r_[0, np.abs(np.diff(means, axis=0)).sum(1) / 2 - _USUAL_CHORD_CHANGE]
