"""Which instruments count as playing."""

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from jaxslots.models.shared.singer import VOICE_THRESHOLD
from jaxslots.music.instruments import DRUMS, VOICE

_FALLBACK = 0.03  # How likely the best pitched instrument must be to get the notes when none is recognised.


def playing(presence: Float[np.ndarray, " classes"], settings: ConfigDict) -> list[int]:
    """From each class's probability and a config's `eval`. The likeliest comes first."""
    ranking = np.argsort(-presence, kind="stable").tolist()
    best = next(instrument for instrument in ranking if instrument != DRUMS)
    thresholds = np.full(len(presence), settings.presence_threshold)
    # Singers are then that model's to find. The network takes pads for choirs.
    if settings.vocals:
        thresholds[VOICE] = VOICE_THRESHOLD
    return [i for i in ranking if presence[i] > thresholds[i] or (i == best and presence[i] > _FALLBACK)]
