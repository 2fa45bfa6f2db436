import mido
import numpy as np
import pytest
import soundfile

from jaxslots.data.songs.toy_songs import toy_song
from jaxslots.io import audio as audio_io
from jaxslots.music import note_table
from jaxslots.music.parts import Part, read_parts
from jaxslots.music.synthesis import player
from tests.helpers import shipped

pytestmark = pytest.mark.usefixtures("loaded_once")


@pytest.fixture
def song(tmp_path):
    stereo = np.outer(audio_io.resample(toy_song(2).mixture, 16000, 44100), [1, 0.5])
    soundfile.write(path := tmp_path / "my söng .flac", stereo, 44100)
    return path


def note_times(path):
    messages = list(mido.MidiFile(path))
    return np.cumsum([message.time for message in messages])[
        [message.type == "note_on" for message in messages]
    ]


def test_transcribe_writes_named_tracks_and_a_picture(cli, song, tmp_path):
    assert "my söng .mid: " in cli("transcribe", song, "-o", tmp_path / "out")
    midi, result = tmp_path / "out/my söng .mid", shipped("band").transcribe(song)
    assert tuple(track.name for track in mido.MidiFile(midi).tracks[1:]) == result.instruments != ()
    cli("transcribe", song, "-o", tmp_path / "out", "--tempo", 87.5)
    assert sorted(path.suffix for path in midi.parent.glob("[!.]*")) == [".mid", ".png"]
    assert mido.MidiFile(midi).tracks[0][1].tempo == mido.bpm2tempo(87.5)
    np.testing.assert_allclose(note_times(midi), [note.onset for note in result.notes], atol=1e-3)


def test_separate_writes_stems_that_sum_to_the_input_and_keeps_its_earlier_ones(cli, song, tmp_path):
    folder, (samples, rate) = tmp_path / "my söng ", soundfile.read(song)
    for instruments, names in ("bass,Electric Guitar", ["bass", "electric_guitar"]), ("drums", ["drums"]):
        cli("separate", song, "-o", tmp_path, "--instruments", instruments)
        stems = [soundfile.read(folder / f"{name}.wav") for name in (*names, "residual")]
        assert {its for _, its in stems} == {rate}
        np.testing.assert_allclose(sum(stem for stem, _ in stems), samples, atol=1e-6)
    assert sorted(path.stem for path in folder.iterdir()) == ["bass", "drums", "electric_guitar", "residual"]


def test_presets_write_all_their_stems_and_no_residual(cli, song, tmp_path):
    folder, samples = tmp_path / "my söng ", soundfile.read(song, 2 * 44100)[0]
    arguments = "separate", song, "-o", tmp_path, "--duration", 2, "--skip-existing"
    for preset, names in ("four", ["voice", "drums", "bass", "other"]), ("karaoke", ["voice", "backing"]):
        assert ", ".join(names) in cli(*arguments, "--preset", preset)
        stems = [soundfile.read(folder / f"{name}.wav")[0] for name in names]
        np.testing.assert_allclose(sum(stems), samples, atol=1e-6)
        assert not cli(*arguments, "--preset", preset)
    assert not (folder / "residual.wav").exists()
    _, out, err = cli.run(*arguments, "--instruments", "guitar")
    assert "guitar, residual" in out and "backing.wav" in err and "other.wav" in err
    assert "not both" in cli.error(*arguments, "--preset", "four", "--instruments", "bass")
    assert "takes no --preset" in cli.error(*arguments, "--preset", "four", "--model", "speech")


def test_a_bent_note_and_a_given_tuning_reach_the_midi_file(cli, soundfont, tmp_path):
    times, synth = np.arange(0, 2, 0.01), player.Player()
    wheel = np.c_[times, np.interp(times, [0.7, 1], [-1, 1])]
    guitar = Part(27, note_table.table([0.2], [1.9], 67), np.zeros((0, 3)), wheel)
    soundfile.write(path := tmp_path / "bend.wav", synth.play(soundfont, [guitar], 2)[0], player.RATE)
    synth.close()
    line = cli("transcribe", path, "-o", tmp_path / "bend.mid", "--tuning", 415.3, "--bends")
    (part,) = read_parts(tmp_path / "bend.mid")
    assert part.keys["pitch"].tolist() == [67] and "; A = 415.3 Hz" in line
    np.testing.assert_allclose(np.interp([0.5, 0.85, 1.2], *part.bends.T), [0, 1, 2], atol=0.15)


def test_a_users_own_files_are_never_replaced(cli, song, tmp_path):
    own = [song.with_suffix(".mid"), tmp_path / "my söng /voice.wav"]
    cli("separate", song, "-o", tmp_path, "--instruments", "bass")
    for path in own:
        path.write_text("mine")
    assert "my söng -2.mid" in cli("transcribe", song, "-o", tmp_path)
    assert "my söng -2:" in cli("separate", song, "-o", tmp_path, "--instruments", "bass")
    assert [path.read_text() for path in own] == ["mine", "mine"]


def test_mistakes_are_named_before_any_work(cli, song, tmp_path):
    for arguments, message in [
        (("--instruments", "bass,drumz"), "did you mean 'drums'"),
        (("--instruments", ","), "names none"),
        (("--tempo", "nan"), "tempo must be from"),
        (("--tuning", "44100"), "the frequency of A"),
        (("--model", "piano", "--bends"), "takes no --bends"),
        (("--model", "chords"), "not a model of instruments"),
    ]:
        assert message in cli.error("transcribe", song, "-o", tmp_path / "out", *arguments)
    assert not (tmp_path / "out").exists()
