import mir_eval
import numpy as np
import pytest
import soundfile

from jaxslots.data.piano import maps
from jaxslots.data.piano.performance import Performance
from jaxslots.data.piano.toy_piano import toy_piece
from jaxslots.dsp import acoustics
from jaxslots.io import audio as audio_io
from jaxslots.metrics.transcription import note_f1
from jaxslots.models.piano.scores import piece_scores
from jaxslots.music import keyboard, note_table
from jaxslots.music.names import pitch_hertz
from jaxslots.music.parts import SUSTAIN, read_parts
from jaxslots.music.synthesis import player
from jaxslots.music.synthesis.modal_piano import ModalPiano
from tests.helpers import shipped

pytestmark = pytest.mark.usefixtures("loaded_once")

RATE = 16000


@pytest.fixture(scope="module")
def piano():
    return shipped("piano")


def played(part, seconds):
    return ModalPiano(np.random.default_rng(3), RATE).play(part, seconds)


def test_it_transcribes_a_piano_that_it_never_trained_on_also_from_afar(piano, outside_data):
    audio = outside_data("maps-mus") / "AkPnStgb/MUS/MAPS_MUS-alb_esp4_AkPnStgb.opus"
    sound, true = (
        audio_io.read(audio).mono(RATE)[: 30 * RATE],
        maps.read_labels([audio.with_suffix(".tsv")])[1],
    )
    true, rng = true[true["onset"] < 30], np.random.default_rng(1)
    near = piano.transcribe(sound, RATE, offsets="keys")._table
    scores = piece_scores(Performance("", sound, None, true), near, near)
    assert scores["onset_f1"] > 0.9 and scores["key_frame_f1"] > 0.7 and "frame_f1" not in scores, scores

    def as_mir_eval(notes):
        return (
            np.c_[notes["onset"], notes["offset"]],
            pitch_hertz(notes["pitch"]),
            notes["velocity"].astype(float),
        )

    wanted = mir_eval.transcription_velocity.precision_recall_f1_overlap(
        *as_mir_eval(true), *as_mir_eval(near), offset_ratio=None
    )
    assert scores["velocity_f1"] == pytest.approx(wanted[2], abs=0.005)
    far = np.convolve(sound, acoustics.distant_response(rng, RATE, RATE))[: len(sound)]
    assert note_f1(true, piano.transcribe(far, RATE)._table) > 0.8


def test_velocities_follow_a_crescendo_over_many_windows(piano):
    onsets, velocities = 0.5 + 0.5 * np.arange(48), np.linspace(25, 115, 48)
    true = keyboard.piano_part(
        note_table.table(onsets, onsets + 0.3, np.tile([60, 64, 67, 55], 12), velocities)
    )
    found = piano.transcribe(played(true, 25), RATE)._table
    assert note_f1(true.keys, found, offsets=True) > 0.9
    assert np.abs(found["velocity"] - np.interp(found["onset"], onsets, velocities)).mean() < 12


def test_notes_under_the_pedal_last_while_they_sound(piano):
    onsets, pedal = np.array([0.5, 0.9, 1.3]), np.array([[0.4, SUSTAIN, 127], [2.5, SUSTAIN, 0]])
    sound = played(keyboard.piano_part(note_table.table(onsets, onsets + 0.2, [50, 57, 66], 80), pedal), 4)
    notes = piano.transcribe(sound, RATE).notes
    assert [note.pitch for note in notes] == [50, 57, 66]
    np.testing.assert_allclose([note.offset for note in notes], 2.5, atol=0.15)


def test_notes_that_sound_when_the_recording_starts_are_written(piano):
    sound = played(keyboard.piano_part(note_table.table(np.zeros(3), 3, [45, 60, 67], 90)), 3)
    notes = piano.transcribe(sound[RATE // 2 :], RATE).notes
    assert {45, 60, 67} <= {note.pitch for note in notes if note.onset < 0.05 and note.offset > 1}


def test_the_pedal_is_written_as_a_controller_over_the_short_notes(cli, tmp_path, soundfont):
    rng, steps = np.random.default_rng(0), np.arange(37)
    onsets, (roots, thirds) = 0.3 + steps / 4, np.array([(0, 4), (9, 3), (5, 4), (7, 4)])[steps // 8 % 4].T
    tune = 60 + roots + np.choose(steps % 3, (0, thirds, 7)) + 12 * rng.integers(2, size=37)
    starts, pitches = np.r_[onsets, onsets[::4]], np.r_[tune, 36 + roots[::4]]
    keys = note_table.table(starts, starts + 0.2, pitches, rng.integers(60, 105, len(starts)))
    pedal = [(at + wait, SUSTAIN, value) for at in onsets[::8] for wait, value in ((0.05, 127), (1.97, 0))]
    sound, _ = player.Player().play(soundfont, [keyboard.piano_part(keys, np.array(pedal))], 10)
    soundfile.write(path := tmp_path / "pedal.wav", sound, player.RATE)
    cli("transcribe", path, "-o", tmp_path, "--model", "piano", "--offsets", "keys", "--csv", "--no-png")
    (part,) = read_parts(tmp_path / "pedal.mid")
    np.testing.assert_allclose(keyboard.presses(part)["onset"], onsets[::8] + 0.05, atol=0.2)
    assert note_f1(keys, part.keys) > 0.95
    assert np.median(part.keys["offset"] - part.keys["onset"]) == pytest.approx(0.2, abs=0.1)
    assert len((tmp_path / "pedal.csv").read_text().splitlines()) == 1 + len(part.keys)


@pytest.mark.parametrize(("rate", "gain", "offset"), [(8000, 1, 0), (44100, 0.05, 0.1), (48000, 1e-9, 0)])
def test_rate_level_offset_and_channels_do_not_matter(piano, rate, gain, offset):
    sound = np.concatenate([toy_piece(seed, RATE).sound for seed in (201, 202)])
    stereo = np.outer(audio_io.resample(sound, RATE, rate), [0, gain]) + offset
    assert note_f1(piano.transcribe(sound, RATE)._table, piano.transcribe(stereo, rate)._table) > 0.9


def test_a_detuned_piano_has_the_same_notes_at_the_same_times(piano):
    onsets = 0.3 + 0.25 * np.arange(14)
    true = note_table.table(onsets, onsets + 0.2, 50 + 7 * np.arange(14) % 24, 80)
    sound = played(keyboard.piano_part(true), 4)
    for hertz, given in ((452, None), (415, 415)):
        found = piano.transcribe(sound, round(RATE * hertz / 440), tuning=given)
        assert found.tuning == pytest.approx(hertz, abs=2)
        assert note_f1(note_table.sped_up(true, hertz / 440), found._table) > 0.9


def test_silence_noise_and_one_sample_have_no_notes(piano):
    noise = acoustics.random_noise(np.random.default_rng(0), RATE, 5 * RATE)
    for sound in (np.zeros(RATE), np.ones(1), np.full(RATE, 0.3), noise):
        assert piano.transcribe(sound, RATE).notes == ()


def test_the_command_writes_one_piano_track(cli, tmp_path):
    piece = toy_piece(201, RATE)
    soundfile.write(path := tmp_path / "étude.flac", 0.5 * piece.sound / np.abs(piece.sound).max(), RATE)
    arguments = ("transcribe", path, "-o", tmp_path, "--model", "piano")
    assert "étude.mid: piano" in cli(*arguments, "--offsets", "keys")
    (part,) = read_parts(tmp_path / "étude.mid")
    assert part.program == 0 and note_f1(piece.keys, part.keys) > 0.8 and (tmp_path / "étude.png").exists()
    assert "takes no --instruments" in cli.error(*arguments, "--instruments", "bass")
    assert "cannot " in cli.error("separate", *arguments[1:])
