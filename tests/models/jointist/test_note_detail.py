import jax
import numpy as np
import pytest

from jaxslots.io.audio import RATE
from jaxslots.models.jointist.note_detail import HARMONICS, SPAN, partial_features
from jaxslots.music.rolls import KEYS, LOWEST
from jaxslots.nn import harmonic_features as front

KEY, SPANS = 69 - LOWEST, 6


@pytest.mark.usefixtures("unoptimised")
def test_partials_show_their_level_their_decay_and_the_notes_that_share_them():
    seconds = np.arange(SPANS * SPAN * front.HOP) / RATE
    sound = np.sin(2 * np.pi * 440 * seconds) + np.sin(2 * np.pi * 1320 * seconds) * np.exp(-6 * seconds)
    activity = np.zeros((2, SPANS, KEYS), "f")
    activity[:, :, KEY] = activity[1, :, KEY + 12] = 1

    @jax.jit
    def describe(sound):
        return partial_features(front.analyse(sound), activity, np.full((2, SPANS, 1), KEY))

    alone, under_octave = np.reshape(describe(np.tile(sound, (2, 1)))[:, 2], (2, len(HARMONICS), -1))
    shared = under_octave[:6, 0] - alone[:6, 0]
    assert (shared[1::2] > 1).all() and not shared[::2].any()
    level, prominence, earliest, latest = alone[:3, [1, 2, 4, -1]].T
    assert min(level[0], level[2]) > level[1] + 4 and prominence[0] > 4
    assert earliest[2] - latest[2] > 2 and abs(earliest[0] - latest[0]) < 0.1
    assert alone[17].any() and not alone[18:].any()  # The 19th is over 8 kHz.
