import numpy as np
import pytest
import soundfile

from jaxslots.audio import io
from jaxslots.data.speech.toy_speakers import toy_voice
from jaxslots.metrics.separation import si_snr
from tests.helpers import shipped

pytestmark = pytest.mark.usefixtures("loaded_once")

RATE = 16000


@pytest.fixture(scope="module")
def speech():
    return shipped("speech")


@pytest.fixture
def pair(outside_data):
    """A woman and a man whom the model never trained on, each repeated to 12 s."""
    paths = [next(outside_data("librispeech-mini").rglob(f"{speaker}-*.opus")) for speaker in (1447, 1455)]
    voices = np.stack([np.resize(soundfile.read(path, dtype="float32")[0], 12 * RATE) for path in paths])
    return 0.03 * voices / voices.std(1, keepdims=True)


def voices_of(stems):
    return np.stack([stems["speaker_1"], stems["speaker_2"]])


def in_order(true, found):
    return max((found, found[::-1]), key=lambda order: si_snr(true, order).sum())


def test_it_separates_held_out_speakers_and_stitches_as_the_oracle_does(cli, outside_data):
    data = f"--config.data.path={outside_data('librispeech-mini')}"
    scores = cli.json("evaluate", "speech", data, "--config.eval.examples=8", "--split=validation")
    assert 6 < scores["si_snri"] < scores["oracle_binary_si_snri"] and scores["mixtures"] == 8, scores
    assert scores["same_sex_si_snri"] < scores["mixed_sex_si_snri"] and scores["alone_leak_db"] < -20
    assert (
        scores["long_oracle_stitched_si_snri"] - scores["long_si_snri"] < 0.5
        and scores["turn_accuracy"] > 0.55
    )


def test_a_voice_stays_in_its_file_through_a_long_conversation(speech, pair):
    turns = [piece * [[number % 2], [1 - number % 2]] for number, piece in enumerate(np.split(pair, 4, 1))]
    parts = [pair, *turns, np.zeros((2, 2 * RATE), "f"), pair]
    true = np.concatenate(parts, 1).astype("f")
    found = in_order(true, voices_of(speech.separate(true.sum(0), RATE)))
    both, *alone, _, again = np.split(found, np.cumsum([part.shape[1] for part in parts[:-1]]), 1)
    assert min(si_snr(pair, both).min(), si_snr(pair, again).min()) > 7
    assert [part.var(1).argmax() for part in alone] == [1, 0, 1, 0]


def test_one_voice_comes_out_in_one_file(speech, pair):
    for voice in pair:
        quiet, loud = sorted(voices_of(speech.separate(voice, RATE)), key=np.var)
        assert quiet.var() < 0.01 * loud.var() and si_snr(voice, loud) > 18


@pytest.mark.parametrize(("rate", "gain", "offset"), [(8000, 1, 0), (44100, 0.05, 0.1), (22050, 1e-9, 0)])
def test_rate_level_offset_and_channels_do_not_matter(speech, pair, rate, gain, offset):
    true = io.resample(pair.T, RATE, rate).T
    stereo = np.outer(true.sum(0), [gain, -gain]) + offset
    stems = speech.separate(stereo, rate)
    np.testing.assert_allclose(sum(stems.values()), stereo, atol=1e-5 * gain + 1e-6 * offset)
    for channel in voices_of(stems).transpose(2, 0, 1) / gain:
        assert si_snr(true, in_order(true, channel)).min() > 7


@pytest.mark.parametrize("length", [1, 300, 131_071, 131_072])
def test_any_length_and_silence_keep_their_shape(speech, length):
    for sound in (np.resize(toy_voice(0) + 0.01, length), np.zeros(length, np.int16)):
        stems = speech.separate((sound, RATE))
        assert {stem.shape for stem in stems.values()} == {(length,)}
        np.testing.assert_allclose(sum(stems.values()), sound, atol=1e-6)


def test_a_fault_late_in_a_file_is_named_and_keeps_the_earlier_result(cli, tmp_path):
    sound, arguments = np.tile(toy_voice(0), 4), ("-o", tmp_path / "out", "--model", "speech")
    io.write_wav(path := tmp_path / "talk.wav", sound, RATE)
    cli("separate", path, *arguments)
    before = {file: file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file()}
    io.write_wav(path, np.append(sound, 1e38), RATE)
    assert "talk.wav: some samples are beyond" in cli.error("separate", path, *arguments)
    assert {file: file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file()} == before
    assert "takes no --instruments" in cli.error("separate", path, *arguments, "--instruments", "bass")
    assert "not a model of instruments" in cli.error("transcribe", path, *arguments)
