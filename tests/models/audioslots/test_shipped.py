import shutil

import numpy as np
import pytest
import scipy.signal
import soundfile

import jaxslots
from jaxslots.data.speech.toy_speakers import toy_voice
from jaxslots.inference import activations
from jaxslots.io import audio as audio_io
from jaxslots.io.turns import Turn
from jaxslots.metrics.diarization import error_seconds
from jaxslots.metrics.separation import si_snr
from jaxslots.models.init_from import first_variables
from tests.helpers import make_task, shipped

pytestmark = pytest.mark.usefixtures("loaded_once")

RATE = 16000


@pytest.fixture(scope="module")
def speech():
    return shipped("speech")


def held_out(outside_data, *speakers):
    """People whom the model never trained on, each repeated to 12 s."""
    paths = [next(outside_data("librispeech-mini").rglob(f"{speaker}-*.opus")) for speaker in speakers]
    voices = np.stack([np.resize(soundfile.read(path, dtype="float32")[0], 12 * RATE) for path in paths])
    return 0.03 * voices / voices.std(1, keepdims=True)


@pytest.fixture
def pair(outside_data):
    """A woman and a man."""
    return held_out(outside_data, 1447, 1455)


def voices_of(stems):
    return np.stack([stems["speaker_1"], stems["speaker_2"]])


def in_order(true, found):
    return max((found, found[::-1]), key=lambda order: si_snr(true, order).sum())


def test_it_separates_held_out_speakers_and_stitches_as_the_oracle_does(cli, outside_data):
    data = f"--config.data.path={outside_data('librispeech-mini')}"
    few = ("--config.eval.examples=4", "--config.eval.conversations=1")
    scores = cli.json("evaluate", "speech", data, *few, "--split=validation")
    assert 6 < scores["si_snri"] < scores["oracle_binary_si_snri"] and scores["mixtures"] == 4, scores
    assert scores["alone_leak_db"] < -20
    assert scores["long_oracle_stitched_si_snri"] - scores["long_si_snri"] < 0.5
    assert scores["turn_accuracy"] > 0.85 and scores["conversation_si_snri"] > 12, scores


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
        stems = speech.separate(voice, RATE)
        assert list(stems) == ["speaker_1", "residual"] and si_snr(voice, stems["speaker_1"]) > 18


def test_three_people_in_noise_get_a_file_each_and_their_turns(cli, outside_data, tmp_path):
    voices, order, length = held_out(outside_data, 1926, 1455, 4018), [0, 1, 2, 0], 4 * RATE
    true = np.zeros((3, len(order), length))
    for turn, speaker in enumerate(order):
        true[speaker, turn] = voices[speaker, turn // 2 * length :][:length]
    true = true.reshape(3, -1)
    noise = np.random.default_rng(0).normal(0, 0.005, true.shape[1])
    soundfile.write(path := tmp_path / "a talk.wav", true.sum(0) + noise, RATE, "FLOAT")
    cli("separate", path, "-o", tmp_path, "--model", "speech")
    *found, residual = (
        soundfile.read(tmp_path / f"a talk/{name}.wav")[0]
        for name in ("speaker_1", "speaker_2", "speaker_3", "residual")
    )
    assert si_snr(true, np.stack(found)).min() > 10 and si_snr(noise, residual) > 3
    rows = [line.split() for line in (tmp_path / "a talk/speakers.rttm").read_text().splitlines()]
    talking = np.zeros(true.shape, bool)
    for _, _, _, start, seconds, _, _, name, _, _ in rows:
        first = round(RATE * float(start))
        talking[int(name[-1]) - 1, first : first + round(RATE * float(seconds))] = True
    covered = talking @ (true**2).T / (true**2).sum(1)  # Of each voice's energy, by each speaker's turns.
    np.testing.assert_allclose(covered, np.eye(3), atol=0.03)


def test_someone_who_says_only_a_few_words_is_a_speaker(speech, outside_data):
    (main, brief), pause = held_out(outside_data, 1069, 909), np.zeros(RATE // 3)
    talk = np.concatenate(
        [main[: 5 * RATE], pause, brief[RATE : 5 * RATE // 2], pause, main[5 * RATE : 10 * RATE]]
    )
    (turn,) = (turn for turn in speech.separate(talk, RATE).turns if turn.speaker != "speaker_1")
    assert turn[1:] == pytest.approx((5.33, 6.83), abs=0.4)


def test_two_people_on_a_telephone_line_are_told_apart(speech, pair):
    turns = pair.reshape(2, 4, -1)[:, :2].swapaxes(0, 1).ravel()
    band = scipy.signal.sosfilt(scipy.signal.butter(4, (300, 3400), "band", fs=RATE, output="sos"), turns)
    true = [Turn(str(number % 2), 3 * number, 3 * number + 3) for number in range(4)]
    _, _, confused, spoken = error_seconds(true, speech.separate(band[::2], RATE // 2).turns)
    assert confused < 0.1 * spoken


def test_real_talk_is_scored_against_its_turns(cli, outside_data, tmp_path):
    for path in outside_data("real-talk").glob("ami-trn06.*"):
        shutil.copy(path, tmp_path)
    assert cli.json("evaluate", "speech", f"--config.data.talks={tmp_path}")["diarization_error"] < 0.35
    (tmp_path / "ami-trn06.rttm").unlink()
    assert "needs its turns" in cli.error("evaluate", "speech", f"--config.data.talks={tmp_path}")


def test_noise_alone_is_nobody(speech):
    stems = speech.separate(np.random.default_rng(0).normal(0, 0.05, 4 * RATE), RATE, speakers=2)
    assert list(stems) == ["residual"] and stems.turns == []


def test_masks_beyond_the_budget_are_computed_again(speech, pair, monkeypatch):
    held = speech.separate(pair.sum(0), RATE)
    monkeypatch.setattr(activations, "BUDGET_BYTES", 0)
    np.testing.assert_array_equal(voices_of(speech.separate(pair.sum(0), RATE)), voices_of(held))


def test_a_number_of_speakers_that_cannot_work_is_refused(cli, tmp_path):
    arguments = ("separate", jaxslots.example("voices"), "-o", tmp_path, "--speakers")
    assert "from 1 to 12, not 0" in cli.error(*arguments, 0, "--model", "speech")
    for model in ("band", "vocals"):
        assert "--speakers" in cli.error(*arguments, 2, "--model", model)


@pytest.mark.parametrize(("rate", "gain", "offset"), [(8000, 1, 0), (44100, 0.05, 0.1), (22050, 1e-9, 0)])
def test_rate_level_offset_and_channels_do_not_matter(speech, pair, rate, gain, offset):
    true = audio_io.resample(pair.T, RATE, rate).T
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
    soundfile.write(path := tmp_path / "talk.wav", sound, RATE, "FLOAT")
    cli("separate", path, *arguments)
    before = {file: file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file()}
    soundfile.write(path, np.append(sound, 1e38), RATE, "FLOAT")
    assert "talk.wav: some samples are beyond" in cli.error("separate", path, *arguments)
    assert {file: file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file()} == before
    assert "takes no --instruments" in cli.error("separate", path, *arguments, "--instruments", "bass")
    assert "not a model of instruments" in cli.error("transcribe", path, *arguments)


def test_fine_tuning_the_separator_starts_from_its_weights_alone(speech):
    params = first_variables(make_task("audioslots", init_from="speech"))["params"]
    assert speech.variables["params"].keys() - params.keys() == {"speakers", "detector"}
    np.testing.assert_array_equal(params["queries"], speech.variables["params"]["queries"])
