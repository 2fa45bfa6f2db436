import numpy as np
import pytest

from jaxslots.data.speech.bands import FRAMES
from jaxslots.decoding.paths import true_runs
from jaxslots.errors import JaxslotsError
from jaxslots.io.turns import Turn, read_rttm, rttm
from jaxslots.metrics.diarization import error_seconds
from jaxslots.models.audioslots.clustering import unit
from jaxslots.models.audioslots.diarization import Evidence, diarize
from jaxslots.models.audioslots.speakers import _gains

SILENT = -1


def recording(*stretches):
    """From each stretch's steps and the speaker in each slot. One speaker in both is one voice, split evenly."""
    rng = np.random.default_rng(0)
    true = np.concatenate([np.tile(pair, (steps, 1)) for steps, *pair in stretches])
    voices = np.vstack([unit(rng.normal(size=(4, 64))), np.zeros(64)])[true]
    voices = np.concatenate([voices, unit(voices.sum(1, keepdims=True))], 1)
    slots = (true != SILENT) * rng.uniform(0.3, 1, (len(true), 1))
    whole = slots.sum(1) * np.where(true[:, 0] == true[:, 1], 2, 1)
    embeddings = unit(voices + rng.normal(0, 0.15, voices.shape))
    return true, Evidence(embeddings, np.c_[slots, whole], np.ones(len(true)))


def share_right(stretches, count=None):
    true, evidence = recording(*stretches)
    labels, talking = diarize(evidence, count)
    assert len(talking) == true.max() + 1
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
    assert share_right(stretches) > 0.98


@pytest.mark.parametrize("count", [None, 4, 6])
def test_four_speakers_pass_through_two_slots_and_none_is_invented(count):
    stretches = [(50, 0, SILENT), (50, 0, 1), (50, 2, 1), (50, SILENT, 3), (50, 0, 3), (50, 2, SILENT)]
    assert share_right(stretches, count) > 0.98


def test_very_similar_voices_are_two_people_only_if_they_were_counted():
    _, evidence = recording((200, 0, SILENT), (200, 1, SILENT))
    alike = unit(evidence.embeddings + 1.7 * unit(np.random.default_rng(1).normal(size=64)))
    assert [len(diarize(evidence._replace(embeddings=alike), count)[1]) for count in (None, 2)] == [1, 2]


def test_the_speaker_changes_in_the_pause_though_the_embeddings_lag():
    true, evidence = recording((100, 0, SILENT), (1, SILENT, SILENT), (100, 1, SILENT))
    embeddings = evidence.embeddings
    embeddings[101] = unit(0.53 * embeddings[:100].mean(0) + 0.47 * embeddings[102:].mean(0))
    labels, _ = diarize(evidence, None)
    np.testing.assert_array_equal(labels[true != SILENT], true[true != SILENT])


def test_a_sound_that_is_not_speech_is_nobody():
    true, evidence = recording((200, 0, SILENT), (200, 1, SILENT))
    assert len(diarize(evidence._replace(speech=true[:, 0] == 0), 2)[1]) == 1
    assert len(diarize(evidence._replace(speech=np.zeros(400)), 2)[1]) == 0


def test_a_voice_that_gets_no_turn_is_in_nobodys_stem():
    click = [(2, SILENT, 1), (14, SILENT, SILENT)]
    true, evidence = recording((100, 0, SILENT), (20, SILENT, SILENT), *click * 20)
    labels, talking = diarize(evidence, 2)
    gains = _gains(labels, np.arange(len(labels)) * FRAMES + FRAMES // 2, len(talking))[0, :, :, 0].T
    assert len(talking) == 1 and gains[true == 0].min() == 1 and not gains[true == 1].any()


def test_turns_bridge_short_pauses_and_ignore_clicks():
    own, pause = (0, SILENT), (SILENT, SILENT)
    _, evidence = recording(
        (20, *own), (4, *pause), (20, *own), (30, *pause), (1, *own), (25, *pause), (60, 1, 0)
    )
    assert [true_runs(row) for row in diarize(evidence, 2)[1]] == [
        [slice(0, 44), slice(100, 160)],
        [slice(100, 160)],
    ]


def test_turns_are_written_and_read_as_rttm(tmp_path):
    turns, path = [Turn("speaker_2", 1.5, 4)], tmp_path / "a.rttm"
    assert rttm(turns, "a b") == b"SPEAKER a_b 1 1.500 2.500 <NA> <NA> speaker_2 <NA> <NA>\n"
    path.write_bytes(b"SPKR-INFO a 1 <NA>\r\n\r\n" + rttm(turns, "a"))
    assert read_rttm(path) == turns
    path.write_text("\nSPEAKER a 1 2.0 -1 <NA> <NA> b")
    with pytest.raises(JaxslotsError, match="line 2"):
        read_rttm(path)


def test_the_diarization_error_counts_overlap_and_matches_names():
    true = [Turn("a", 0, 10), Turn("b", 8, 14)]
    found = [Turn("b", 1, 11), Turn("x", 11, 17)]
    assert error_seconds(true, found) == (1 + 2, 3, 1, 16)
    assert error_seconds(true, []) == (16, 0, 0, 16) and error_seconds([], found) == (0, 16, 0, 0)
