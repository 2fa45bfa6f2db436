import numpy as np
import pytest
import scipy.signal

from jaxslots.io import audio as audio_io
from jaxslots.models.audioslots import microphones
from tests.helpers import shipped
from tests.models.audioslots.test_shipped import RATE, held_out


@pytest.fixture
def people(outside_data):
    """Three talk for 5 s each, and each starts 1.5 s before the last one stops."""
    seconds = np.arange(12 * RATE) / RATE - 3.5 * np.arange(3)[:, None]
    return held_out(outside_data, 1447, 1455, 4018) * ((seconds >= 0) & (seconds < 5))


def sdr(true, found):
    return 10 * np.log10((true**2).sum() / ((true - found) ** 2).sum())


@pytest.mark.parametrize(("bleed", "echoes", "gain"), [(0.1, 0, 10), (0.3, 0.6, 6)], ids=["dry", "in a room"])
def test_with_a_microphone_each_the_stems_beat_the_channels(people, bleed, echoes, gain):
    rng = np.random.default_rng(0)
    paths = echoes * rng.normal(size=(2, 2, 3200)) * np.exp(-np.arange(3200) / 700) / 19
    paths[..., 40] += 1
    paths *= bleed * (1 - np.eye(2))[..., None]
    paths[..., 0] += np.eye(2)
    true = scipy.signal.fftconvolve(people[:2, None], paths, axes=2).swapaxes(1, 2) * [0.5, 1]
    true = true[..., ::-1]  # The first to talk is on the right.
    stems = shipped("speech").separate(mixture := true.sum(0), RATE)
    assert list(stems) == ["speaker_1", "speaker_2", "residual"]
    np.testing.assert_allclose(sum(stems.values()), mixture, atol=1e-6)
    for voice, found, channel in zip(true, stems.values(), ([0, 1], [1, 0]), strict=False):
        assert sdr(voice, found) > sdr(voice, mixture * channel) + gain
    for name, span in {"speaker_1": (0, 5), "speaker_2": (3.5, 8.5)}.items():
        times = [time for turn in stems.turns if turn.speaker == name for time in turn[1:]]
        assert (min(times), max(times)) == pytest.approx(span, abs=0.7)


@pytest.mark.parametrize(
    "gains",
    [[[1, 0.1], [1, 0.1], [1, 0.1]], [[1, 0], [1, 0], [0, 1]], [[1, 0.1], [0.7, 0.7], [0.1, 1]]],
    ids=["all on one side", "two share a microphone", "one in the middle"],
)
def test_channels_are_not_taken_for_people_who_lack_their_own(people, gains):
    assert (
        microphones.stems(shipped("speech").speakers, audio_io.spool((people.T @ gains, RATE)), None) is None
    )
