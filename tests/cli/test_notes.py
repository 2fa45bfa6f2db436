import json

import numpy as np
import soundfile

import jaxslots
from jaxslots.music.bank import MEL
from tests.helpers import bank_notes, finish, start


def write_chord(path, *notes):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, bank_notes(*notes).sum(0), MEL.rate, format="WAV", subtype="FLOAT")
    return path


def pitches(folder):
    return [note["pitch"] for note in json.loads((folder / "notes.json").read_text())["notes"]]


def test_it_writes_notes_audio_and_a_figure_without_the_training_libraries(tmp_path):
    chord = write_chord(tmp_path / "dür $x .wav", ("piano", 55), ("flute", 76))
    absent = "import sys; sys.modules.update(dict.fromkeys(['tensorflow_datasets', 'grain', 'orbax']))"
    out, _ = finish(start("notes", chord, "-o", tmp_path / "out", prelude=absent))
    folder = tmp_path / "out" / "dür $x "
    assert out == f"{folder}: piano G3, flute E5\n"
    assert sorted(path.name for path in folder.iterdir()) == [
        "note-1.wav",
        "note-2.wav",
        "notes.json",
        "slots.png",
    ]
    note = json.loads((folder / "notes.json").read_text())["notes"][1]
    assert (note["pitch"], note["instrument"], note["audio"]) == (76, "flute", "note-2.wav")
    total = sum(soundfile.read(path)[0] for path in folder.glob("*.wav"))
    np.testing.assert_allclose(total, soundfile.read(chord)[0], atol=1e-6)
    assert (folder / "slots.png").read_bytes().startswith(b"\x89PNG")


def test_another_chord_of_the_same_name_replaces_the_first_only_when_told_to(tmp_path, cli):
    folder = tmp_path / "chord"
    cli("notes", write_chord(tmp_path / "chord.wav", ("piano", 60), ("violin", 67)), "-o", tmp_path)
    (folder / "mine.wav").write_text("keep")
    cli("notes", write_chord(tmp_path / "chord.wav", ("piano", 62)), "-o", tmp_path, "--format", "flac")
    assert (pitches(folder), pitches(tmp_path / "chord-2")) == ([60, 67], [62])
    note = json.loads((tmp_path / "chord-2/notes.json").read_text())["notes"][0]
    assert soundfile.info(tmp_path / "chord-2" / note["audio"]).format == "FLAC"
    cli("notes", write_chord(tmp_path / "chord.wav", ("piano", 64)), "-o", tmp_path, "--overwrite")
    assert sorted(path.name for path in folder.glob("*.wav")) == ["mine.wav", "note-1.wav"]

    jaxslots.load("chords").decompose((np.zeros(9), MEL.rate)).save(folder)
    assert (
        pitches(folder) == []
        and not (folder / "note-1.wav").exists()
        and (folder / "note-1.wav.~1~").exists()
    )


def test_weights_that_name_a_remote_bank_do_not_fetch_it(cli, tiny_run, tmp_path):
    cli("export", tiny_run, "-o", model := tmp_path / "model.safetensors", "--config.data.bank=gs://a/b")
    chord = write_chord(tmp_path / "chord.wav", ("piano", 60))
    assert "local copy of gs://a/b" in cli.error("notes", chord, "-o", tmp_path, "--model", model)
