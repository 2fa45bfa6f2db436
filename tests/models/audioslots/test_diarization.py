import numpy as np
import pytest

from jaxslots.io.turns import Turn, rttm
from jaxslots.models.audioslots import diarization
from jaxslots.models.audioslots.clustering import unit

SILENT = -1


def recording(*stretches):
    """From each stretch's steps and the speaker in each slot. One speaker in both is one voice, split evenly."""
    rng = np.random.default_rng(0)
    true = np.concatenate([np.tile(pair, (steps, 1)) for steps, *pair in stretches])
    voices = np.vstack([unit(rng.normal(size=(4, 64))), np.zeros(64)])[true]
    voices = np.concatenate([voices, unit(voices.sum(1, keepdims=True))], 1)
    products = (
        (true[:, :, None] == true[:, None])
        * (true != SILENT)[:, None]
        * rng.uniform(0.3, 1, (len(true), 1, 1))
    )
    return true, unit(voices + rng.normal(0, 0.15, voices.shape)), products


def share_right(stretches, speakers, counted):
    true, embeddings, products = recording(*stretches)
    labels = diarization.label(embeddings, products, speakers, counted)
    return np.mean(labels[true != SILENT] == true[true != SILENT])


@pytest.mark.parametrize(
    "stretches",
    [
        [(300, 0, SILENT), (300, 1, SILENT), (1000, SILENT, SILENT), (50, SILENT, 1), (50, SILENT, 0)],
        [(30, 0, SILENT), (90, 0, 1), (90, 1, 0)],
        [(60, 0, 0), (60, 1, 1), (60, SILENT, 0)],
        [(900, 0, SILENT), (40, 1, SILENT)],
        [(80, 0, SILENT), (80, 0, 0), (80, SILENT, 0)],
    ],
    ids=["long turns and a silence", "slots swap", "slots share a voice", "one says little", "alone"],
)
def test_a_speaker_keeps_one_number(stretches):
    assert share_right(stretches, 2, counted=False) > 0.99


def test_four_speakers_pass_through_two_slots_and_none_is_invented():
    stretches = [(50, 0, SILENT), (50, 0, 1), (50, 2, 1), (50, SILENT, 3), (50, 0, 3), (50, 2, SILENT)]
    assert min(share_right(stretches, speakers, counted=True) for speakers in (4, 6)) > 0.98


def test_very_similar_voices_are_two_people_only_if_they_were_counted():
    _, embeddings, products = recording((200, 0, SILENT), (200, 1, SILENT))
    alike = unit(embeddings + 1.7 * unit(np.random.default_rng(1).normal(size=64)))
    assert [diarization.label(alike, products, 2, counted).max() + 1 for counted in (False, True)] == [1, 2]


def test_a_moment_of_another_sound_is_a_speaker_only_if_two_were_counted():
    _, embeddings, products = recording((200, 0, SILENT), (20, 1, SILENT), (200, 0, SILENT))
    assert [diarization.label(embeddings, products, 2, counted).max() + 1 for counted in (False, True)] == [
        1,
        2,
    ]


def test_turns_bridge_short_pauses_and_ignore_clicks():
    own, pause = (0, SILENT), (SILENT, SILENT)
    true, _, products = recording(
        (20, *own), (4, *pause), (20, *own), (30, *pause), (1, *own), (25, *pause), (9, 1, 0)
    )
    assert [diarization.spans(true, products, speaker) for speaker in (0, 1)] == [
        [(0, 44), (100, 109)],
        [(100, 109)],
    ]
    assert (
        rttm([Turn("speaker_2", 1.5, 4)], "a b")
        == b"SPEAKER a_b 1 1.500 2.500 <NA> <NA> speaker_2 <NA> <NA>\n"
    )
