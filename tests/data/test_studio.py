"""Rendered songs that are made more like records, for training `analysis`."""

import numpy as np
import pytest
import soundfile

from jaxslots.data.annotated import studio
from jaxslots.data.singing import sung_notes
from jaxslots.errors import JaxslotsError
from jaxslots.music import keyboard, note_table
from jaxslots.music.instruments import VOICE
from jaxslots.music.midi_writer import to_midi
from jaxslots.music.names import hertz_pitch, pitch_hertz
from jaxslots.music.synthesis import player, rendition
from tests.helpers import make_task

RATE = 16_000
MELODY = note_table.table(np.arange(9) / 2, np.arange(9) / 2 + 0.4, [72, 74, 76] * 3)


@pytest.fixture
def voices(tmp_path):
    """A singer holds three notes in tune, and one between two keys."""
    (tmp_path / "voices/amy_1").mkdir(parents=True)
    phases = 2 * np.pi * np.outer(pitch_hertz(np.array([57, 60, 64, 67.5])), np.arange(0.6 * RATE) / RATE)
    notes = np.pad(np.sin(phases) / 2 + np.sin(2 * phases) / 4, ((0, 0), (0, RATE // 5)))
    soundfile.write(tmp_path / "voices/amy_1/voice.wav", notes.ravel(), RATE)
    return tmp_path / "voices"


def test_a_singer_takes_the_melody_in_her_own_octave_and_leaves_the_chords(voices, monkeypatch):
    monkeypatch.setattr(studio, "_SUNG_SHARE", 1)
    (singer,) = sung_notes.read(sung_notes.find([str(voices)]))
    assert sorted(singer.takes) == [57, 60, 64]
    chords = note_table.table(np.arange(12) // 3, np.arange(12) // 3 + 1, [60, 64, 67] * 4)
    parts = [keyboard.piano_part(notes, np.zeros((0, 3))) for notes in (chords, MELODY)]
    rng = np.random.default_rng(0)
    (backing, lead), settings = studio.cast(
        rng, parts, [rendition.StemSettings(voices)] * (VOICE + 1), [singer]
    )
    assert backing.instrument == 0 and lead.instrument == VOICE
    assert 0 < np.abs(lead.keys["onset"] - MELODY["onset"]).max() < 0.15
    sound, _ = settings[VOICE].recorded.play(rng, [lead], 5)
    heard = 2 * np.abs(np.fft.rfft(sound.reshape(-1, player.RATE // 2)))[:9].argmax(1)
    np.testing.assert_allclose(hertz_pitch(heard), MELODY["pitch"] - 12, atol=0.3)


def test_only_training_songs_are_produced_and_joined_by_recordings(voices, soundfont, tmp_path):
    for folder in ("midi", "real"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / f"{folder}.beats").write_text("0.0 1\n0.5 2\n1.0 1\n1.5 2\n")
    (tmp_path / "midi/midi.mid").write_bytes(to_midi(MELODY, 120))
    (tmp_path / "real/real.wav").write_bytes((voices / "amy_1/voice.wav").read_bytes())
    plain = {"name": "annotated_midi", "path": tmp_path / "midi", "soundfonts": (soundfont,), "renditions": 4}
    produced = {"produced": 1.0, "voice_paths": (voices,), "recording_paths": (tmp_path / "real",)}

    def builder(split, **data):
        data |= plain | {"held_out": (0, int(split == "test"))}
        return make_task("analysis:tiny", **{f"data__{key}": its for key, its in data.items()}).builder(split)

    made = builder("train", **produced)
    assert [info.name for info in made.songs.infos] == ["midi"] * 4 + ["real"] * 4
    assert any(labels.instruments == ("voice",) for labels in made.annotations)
    assert len(made.annotations[-1].beats) == 4
    assert builder("test", **produced).fingerprint == builder("test").fingerprint
    with pytest.raises(JaxslotsError, match="has no voice"):
        builder("train", produced=1.0, voice_paths=(tmp_path / "real",))
    with pytest.raises(JaxslotsError, match="used only if"):
        builder("train", voice_paths=(voices,))
