import numpy as np
import pytest

from jaxslots.errors import JaxslotsError
from jaxslots.music.bank import FLUIDR3, MEL, NoteBank, render_bank
from jaxslots.music.names import pitch_hertz
from jaxslots.music.synthesis import player, single_notes
from tests.helpers import bank_notes


def strongest_hertz(samples, rate, near):
    spectrum, hertz = np.abs(np.fft.rfft(samples, 2**18)), np.fft.rfftfreq(2**18, 1 / rate)
    return hertz[np.argmax(spectrum * (np.abs(np.log2(hertz / near + 1e-9)) < 0.4))]


def test_packaged_notes_have_their_pitch():
    bank = NoteBank.load(FLUIDR3)
    assert bank.waveforms.shape == (183, 16384)
    silent = ~bank.waveforms.any(1)
    assert (bank.pitch[silent].tolist(), bank.instrument[silent].tolist()) == (
        [94],
        [1],
    )  # A gap in the font.
    for waveform, pitch in list(zip(bank.waveforms[~silent], bank.pitch[~silent], strict=True))[::5]:
        assert strongest_hertz(waveform, MEL.rate, pitch_hertz(pitch)) == pytest.approx(
            pitch_hertz(pitch), rel=0.025
        )


def test_rendering_again_gives_the_packaged_notes(soundfont):
    bank = render_bank(soundfont, {"piano": 0, "violin": 40}, [48, 77])
    packaged = bank_notes(("piano", 48), ("piano", 77), ("violin", 48), ("violin", 77))
    assert np.mean((MEL(bank.waveforms) - MEL(packaged)) ** 2) < 0.1


def test_keystrokes_keep_their_own_pitch_and_tuning(soundfont):
    strokes = [single_notes.keystroke(0, 60, 90, 1.1, cents) for cents in (-40, 0, 40)]
    notes = single_notes.render_keystrokes(soundfont, strokes, effects=False)
    hertz = [strongest_hertz(note, single_notes.FLUIDSYNTH_RATE, 262) for note in notes]
    np.testing.assert_allclose(1200 * np.diff(np.log2(hertz)), 40, atol=3)


def test_own_bank_feeds_a_data_set(soundfont, cli, tmp_path):
    cli("bank", soundfont, "-o", tmp_path / "bank", "--instruments", "banjo=105")
    assert NoteBank.load(tmp_path / "bank").instruments == ("banjo",)
    assert cli("data", "musicslots:tiny", f"--config.data.bank={tmp_path / 'bank'}").split()[:2] == [
        "train",
        "54",
    ]


def test_a_file_that_is_no_soundfont_is_refused(soundfont, cli, tmp_path):
    assert "not a SoundFont" in cli.error("bank", __file__, "-o", tmp_path)
    with soundfont.open("rb") as file:
        (tmp_path / "cut.sf2").write_bytes(file.read(5000))
    assert "cut.sf2" in cli.error("bank", tmp_path / "cut.sf2", "-o", tmp_path / "bank")
    assert not (tmp_path / "bank").exists()


def test_missing_fluidsynth_is_named(monkeypatch, cli, tmp_path):
    monkeypatch.setattr("ctypes.util.find_library", lambda name: None)
    monkeypatch.setattr(player, "library", player.library.__wrapped__)
    assert "apt-get install fluidsynth" in cli.error("bank", "font.sf2", "-o", tmp_path)


def test_a_folder_that_is_no_bank_is_refused(tmp_path):
    with pytest.raises(JaxslotsError, match="not a note bank"):
        NoteBank.load(tmp_path)
