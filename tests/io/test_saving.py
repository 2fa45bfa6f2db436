import os

import numpy as np
import pytest

from jaxslots.errors import JaxslotsError
from jaxslots.inference.separation import Separation
from jaxslots.music import note_table
from jaxslots.music.analysis import Analysis
from jaxslots.music.transcription import Transcription

TONE = np.sin(np.arange(800), dtype=np.float32) / 4


def transcription(pitch):
    return Transcription(note_table.table(np.zeros(1), np.ones(1), pitch, 90, 0), 1.0)


SAVES = {
    "a.mid": lambda take, path, **options: transcription(60 + take).save(path, **options),
    "a.json": lambda take, path, **options: Analysis(take).save(path, **options),
    "a.wav": lambda take, path, **options: Separation([("a", TONE * take)]).save(path.parent, **options),
}


@pytest.mark.parametrize("name", SAVES)
def test_save_writes_where_it_is_told_and_keeps_what_was_there(tmp_path, capsys, name):
    save = SAVES[name]
    (path := tmp_path / name).touch()
    save(1, path)
    os.utime(path, (0, 0))
    save(1, path)
    first = path.read_bytes()
    assert [*tmp_path.iterdir()] == [path] and path.stat().st_mtime == 0 and not capsys.readouterr().err
    save(2, path)
    path.write_text("mine")
    save(2, path)
    save(3, path, overwrite=True)
    assert [its.read_bytes() for its in sorted(tmp_path.glob("*~"))] == [first, b"mine"]
    assert f"kept as {name}.~2~" in capsys.readouterr().err


def test_a_result_keeps_even_what_it_wrote_itself(tmp_path):
    result, path = transcription(60), tmp_path / "a.mid"
    result.save(path, 120)
    first = path.read_bytes()
    result.save(path, 90)
    assert (tmp_path / "a.mid.~1~").read_bytes() == first != path.read_bytes()


def test_midi_is_not_saved_under_the_name_of_a_score(tmp_path):
    with pytest.raises(JaxslotsError, match="quantize=16"):
        transcription(60).save(tmp_path / "a.musicxml")
    assert not any(tmp_path.iterdir())


def test_a_silent_voice_is_not_saved_without_a_word(tmp_path, capsys):
    Separation([("voice", TONE * 1e-5), ("backing", TONE)]).save(tmp_path, format="flac")
    assert "no singer was found, so voice.flac is silent" in capsys.readouterr().err
    Separation([("voice", TONE * 1e-3), ("backing", TONE)]).save(tmp_path)
    assert not capsys.readouterr().err


def test_a_speaker_of_an_earlier_result_is_set_aside(tmp_path):
    sound = np.linspace(-0.1, 0.1, 800, dtype="f")
    Separation([("speaker_1", sound), ("speaker_2", -sound)], turns=[]).save(tmp_path)
    Separation([("speaker_1", sound)], turns=[]).save(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("speaker_*")) == ["speaker_1.wav", "speaker_2.wav.~1~"]
