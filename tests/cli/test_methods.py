"""What the commands ask of a model, and what they say of its results."""

from pathlib import Path

import mido
import mir_eval
import numpy as np
import pytest
import soundfile

from jaxslots.errors import JaxslotsError
from jaxslots.inference import stems
from jaxslots.music.analysis import Analysis
from tests.cli import fakes


@pytest.fixture(autouse=True)
def models(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    fakes.record(Path("song.wav"), 0)
    return fakes.install(monkeypatch)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("transcribe --model speech", "speech cannot transcribe"),
        ("separate --model analysis", "analysis cannot separate"),
        ("analyze --model band", "band cannot find beats"),
        ("notes --model band", "band cannot take a chord apart"),
        ("transcribe --recognizer speech", "speech cannot recognise"),
        ("transcribe --offsets keys", "band takes no --offsets"),
        ("separate --speakers 2", "band takes no --speakers; for talk, add --model speech"),
        ("separate --model speech --preset four", "speech takes no --preset"),
        ("separate --model speech --recognizer band", "speech takes no --recognizer"),
        ("separate --model speech --tuning 415", "speech takes no --tuning"),
        ("separate --preset four --instruments bass", "not allowed with"),
        ("transcribe --recognizer band --instruments bass", "not allowed with"),
        ("transcribe --dictionary notes --model band", "--dictionary takes no --model"),
    ],
)
def test_what_a_model_cannot_do_is_refused(cli, arguments, message):
    assert message in cli.error(*arguments.split(), "song.wav", "-o", "out")
    assert not Path("out").exists()


def test_any_model_with_the_method_works_and_refuses_a_value_once(cli, models):
    class Mine:
        def transcribe(self, source, *, threshold=0.5):
            if threshold > 0.8:
                raise JaxslotsError("too high for me")
            return fakes.Band().transcribe(source, instruments="flute")

    models["mine"] = Mine()
    arguments = "transcribe", "song.wav", fakes.record(Path("other.wav"), 1), "-o", "out", "--model", "mine"
    assert cli.error(*arguments, "--threshold", 0.9) == "jaxslots: error: too high for me"
    assert cli(*arguments, "--threshold", 0.7).count("flute 4") == 2


def test_another_model_may_name_the_instruments(cli, models):
    (heard,) = models["band"].recognize("song.wav")
    cli("transcribe", "song.wav", "-o", "out", "--recognizer", "band")
    assert [track.name for track in mido.MidiFile("out/song.mid").tracks[1:]] == [heard]


def test_a_silent_voice_is_not_presented_as_one(cli):
    line = cli("separate", "song.wav", "-o", "out", "--preset", "karaoke")
    assert "song: backing; no singer was found, so voice.wav is silent; --model stems" in line
    assert not soundfile.read("out/song/voice.wav")[0].any()
    assert cli("separate", "song.wav", "-o", "sung", "--instruments", "voice").endswith(": voice, residual\n")


def test_a_count_of_speakers_names_the_flag_that_corrects_it(cli):
    arguments = "separate", "song.wav", "-o", "out", "--model", "speech", "--skip-existing"
    assert "--speakers" in cli(*arguments) and Path("out/song/speakers.rttm").exists()
    assert cli(*arguments, "--speakers", 3).endswith("song-2: speaker_1, speaker_2, speaker_3, residual\n")
    soundfile.write("song.wav", np.zeros(8000), 16000)  # Fewer people talk than were counted.
    assert "residual" in cli(*arguments, "--speakers", 2) and not cli(*arguments, "--speakers", 2)


@pytest.mark.parametrize("format", ["wav", "flac", "mp3"])
def test_stems_keep_the_title_and_the_artist(cli, models, format):
    with soundfile.SoundFile("song.flac", "w", 32_000, 1) as song:
        song.title, song.artist = tags = "Tin Roof", "The Examples"
        song.write(np.sin(np.arange(8000)) / 2)
    cli("separate", "song.flac", "-o", "out", "--format", format)
    stems.gather(models["band"].stems("song.flac"), "song.flac").save("saved", format=format)
    for folder in ("out/song", "saved"):
        with soundfile.SoundFile(f"{folder}/bass.{format}") as stem:
            assert (stem.title, stem.artist) == tags


@pytest.mark.parametrize(
    ("command", "name", "message"),
    [
        ("transcribe", "x.musicxml", "--quantize 16"),
        ("transcribe", "x.PDF", "--quantize 16"),
        ("transcribe", "x.json", "ends in .mid or .midi or .csv"),
        ("analyze", "x.mid", "ends in .json"),
        ("separate", "backing.mp3", "takes a folder"),
        ("notes", "x.json", "takes a folder"),
    ],
)
def test_a_type_of_file_that_is_not_written_does_not_become_a_folder(cli, command, name, message):
    assert message in cli.error(command, "song.wav", "-o", name) and not Path(name).exists()
    for folder in (f"{name}/", name, "run.v2"):
        cli(command, "song.wav", "-o", folder)
        assert Path(folder).is_dir()


def test_mir_eval_reads_the_beats_and_the_downbeats():
    labs = Analysis(3, beats=[(0.5, 3), (1.0, 1), (1.5, 2), (2.0, 3), (2.5, 1)]).labs()
    for kind, times in (("beats", [0.5, 1, 1.5, 2, 2.5]), ("downbeats", [1, 2.5])):
        Path(kind).write_text(labs[kind])
        assert mir_eval.io.load_events(kind).tolist() == times
