import numpy as np
import pytest

import jaxslots
from jaxslots.models.musicslots.probes import slot_accuracy
from jaxslots.music.bank import UNNAMED


@pytest.mark.parametrize("instruments", [(UNNAMED, UNNAMED, UNNAMED), (0, 1, UNNAMED)])
def test_a_note_of_an_unnamed_instrument_needs_only_its_pitch(instruments):
    config = jaxslots.get_config("musicslots:tiny", {"probe.learning_rate": 0.1})
    notes = np.random.default_rng(0).integers(3, size=(20, 2))
    chords = {
        "features": np.eye(3, dtype=np.float32)[notes],
        "pitch": 60 + notes,
        "instrument": np.array(instruments)[notes],
        "present": np.ones(notes.shape, bool),
    }
    assert slot_accuracy(chords, chords, config) == 100
    assert slot_accuracy(chords, chords | {"pitch": 72 + notes}, config) == 0
