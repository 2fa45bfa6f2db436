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
    assert "my söng .mid: " in cli("transcribe", song, "-o", tmp_path / "out", "--tempo", 87.5)
    midi, result = tmp_path / "out/my söng .mid", shipped("band").transcribe(song)
    assert tuple(track.name for track in mido.MidiFile(midi).tracks[1:]) == result.instruments != ()
    assert sorted(path.suffix for path in midi.parent.glob("[!.]*")) == [".mid", ".png"]
    assert mido.MidiFile(midi).tracks[0][1].tempo == mido.bpm2tempo(87.5)
    np.testing.assert_allclose(note_times(midi), [note.onset for note in result.notes], atol=1e-3)


def test_separate_writes_stems_that_sum_to_the_input(cli, song, tmp_path):
    cli("separate", song, "-o", tmp_path, "--instruments", "bass,Electric Guitar")
    paths, (samples, rate) = sorted((tmp_path / "my söng ").iterdir()), soundfile.read(song)
    assert [path.stem for path in paths] == ["bass", "electric_guitar", "residual"]
    assert {soundfile.info(path).samplerate for path in paths} == {rate}
    np.testing.assert_allclose(sum(soundfile.read(path)[0] for path in paths), samples, atol=1e-6)


def test_presets_write_all_their_stems_and_no_residual(cli, song, tmp_path):
    folder, samples = tmp_path / "my söng ", soundfile.read(song, 2 * 44100)[0]
    arguments = "separate", song, "-o", tmp_path, "--duration", 2, "--skip-existing"
    for preset, names in ("four", ["voice", "drums", "bass", "other"]), ("karaoke", ["voice", "backing"]):
        assert names[-1] in cli(*arguments, "--preset", preset)
        stems = [soundfile.read(folder / f"{name}.wav")[0] for name in names]
        np.testing.assert_allclose(sum(stems), samples, atol=1e-6)
        assert not cli(*arguments, "--preset", preset)
    assert not (folder / "residual.wav").exists()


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


def test_mistakes_are_named_before_any_work(cli, song, tmp_path):
    for arguments, message in [
        (("--instruments", "bass,drumz"), "did you mean 'drums'"),
        (("--instruments", ","), "names none"),
        (("--tempo", "nan"), "tempo must be from"),
        (("--tuning", "44100"), "the tuning of A"),
        (("--model", "piano", "--instruments", "bass"), "takes no --instruments"),
        (("--model", "chords"), "chords cannot transcribe"),
    ]:
        assert message in cli.error("transcribe", song, "-o", tmp_path / "out", *arguments)
    assert not (tmp_path / "out").exists()
