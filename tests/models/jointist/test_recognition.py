import numpy as np
import pytest

from jaxslots import get_config
from jaxslots.decoding.notes import Peaks
from jaxslots.models.jointist.recognition import playing
from jaxslots.music.instruments import DRUMS, INSTRUMENTS


def recognised(presence, claims, has_singer=False, **settings):
    """`claims` has, for each of as many runs of twenty notes, the instruments that share them equally."""
    logits = np.array([[0, 0, *(0 if name in its else -9 for name in INSTRUMENTS[:DRUMS])] for its in claims])
    values = logits.reshape(-1, 2 + DRUMS).repeat(20, 0)
    peaks = Peaks(*np.ones((4, len(values))), values)
    probabilities = np.array([presence.get(name, 0.01) for name in INSTRUMENTS])
    config = get_config("jointist", {f"eval.{key}": value for key, value in settings.items()})
    return [INSTRUMENTS[i] for i in playing(probabilities, peaks, has_singer, config.eval)]


def test_two_classes_that_claim_the_same_notes_are_one_source_and_two_with_their_own_are_a_duet():
    presence = {"violin": 0.99, "cello": 0.95}
    assert recognised(presence, [["violin", "cello"]] * 2) == ["violin"]
    assert recognised(presence, [["violin"], ["cello"]]) == ["violin", "cello"]
    assert recognised(presence, [["violin", "cello"]] * 2, playing_threshold=0.0) == ["violin", "cello"]


@pytest.mark.parametrize(
    ("presence", "claims", "expected"),
    [
        ({"oboe": 0.1}, [["oboe"]], ["oboe"]),
        ({"oboe": 0.1}, [], []),
        ({"oboe": 0.1, "drums": 0.99}, [["oboe"]], ["drums"]),
        ({"oboe": 0.5, "drums": 0.99}, [["oboe"]], ["drums", "oboe"]),
        ({"electric_guitar": 0.99, "drums": 0.95}, [["electric_guitar"]], ["electric_guitar"]),
        ({"bass": 0.5, "drums": 0.95}, [], ["drums"]),
    ],
)
def test_a_doubtful_instrument_plays_only_if_notes_need_it(presence, claims, expected):
    assert recognised(presence, claims) == expected


def test_a_singer_does_not_take_the_place_of_a_doubtful_accompanist():
    assert recognised({"voice": 0.99, "harp": 0.5}, [["harp"]], has_singer=True) == ["voice", "harp"]
