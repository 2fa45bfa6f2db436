"""The options of `jaxslots transcribe` that shape the MIDI file, with the shipped models."""

import mido
import numpy as np
import pytest
import soundfile

import jaxslots
from jaxslots.cli import transcribe
from jaxslots.music.analysis import Analysis
from jaxslots.music.parts import read_parts
from jaxslots.music.synthesis import player
from tests.cli.songs import render_trio
from tests.helpers import shipped
from tests.music.midi_files import bar_lines, quarters, timed

pytestmark = pytest.mark.usefixtures("loaded_once")

BEATS = 0.3 + 60 / 128 * np.arange(24)
TRIADS = np.array([(62, 66, 69), (59, 62, 66), (55, 59, 62), (57, 61, 64), (62, 66, 69), (62, 66, 69)])


@pytest.fixture
def song(soundfont, tmp_path):
    """Six bars in D major at 128 beats a minute, of piano, bass and drums."""
    return render_trio(soundfont, tmp_path, BEATS, TRIADS, tempo=128, note_seconds=0.4, seconds=11.5)


def test_steady_music_gets_one_tempo_its_bars_and_its_key(cli, song, tmp_path):
    cli("transcribe", song, "-o", tmp_path, "--beats", "--instruments", "bass", "--no-png")
    file = mido.MidiFile(tmp_path / "song.mid")
    # The silence before the music fills whole eighths.
    *lead_in, (quarter, steady) = timed(file, "set_tempo")
    assert len(lead_in) <= 1 and quarter <= 0.5
    assert mido.tempo2bpm(steady.tempo) == pytest.approx(128, abs=0.2)
    assert [message.key for _, message in timed(file, "key_signature")] == ["D"]
    assert [message.numerator for _, message in timed(file, "time_signature")][1:] == [4]
    played = quarters(file) - bar_lines(file)[1]
    assert len(played) >= 10 and np.median(np.abs(played - 2 * (played / 2).round())) < 0.06
    assert read_parts(tmp_path / "song.mid")[0].keys["onset"][0] == pytest.approx(BEATS[0], abs=0.03)


def test_quantising_follows_the_beats_unless_a_tempo_is_given(cli, song, tmp_path):
    arguments = ("transcribe", song, "--duration", "6", "--instruments", "bass", "--quantize", "16", "-o")
    cli(*arguments, tmp_path / "found.mid")
    cli(*arguments, tmp_path / "given.mid", "--tempo", "90", "--meter", "3")
    for name, tempo, meter in (("found", 128, 4), ("given", 90, 3)):
        file = mido.MidiFile(tmp_path / f"{name}.mid")
        assert mido.tempo2bpm(timed(file, "set_tempo")[-1][1].tempo) == pytest.approx(tempo, abs=1)
        assert timed(file, "time_signature")[-1][1].numerator == meter
        assert len(quarters(file)) >= 5 and not (quarters(file) % 0.25).any()


def test_a_tempo_is_a_hint_only_against_half_or_double_time():
    def analyze(source, tempo=100):
        return Analysis(9, beats=[(60 / tempo * number, number % 3 + 1) for number in range(9)])

    for given, found in ((None, 100), (130, 100), (195, 195), (52, 52)):
        assert transcribe._beats(analyze, None, given).tempo == pytest.approx(found)


def test_a_higher_threshold_gives_less(song):
    sound = soundfile.read(song, frames=2 * player.RATE)
    few, many = (shipped("band").transcribe(sound, threshold=value).notes for value in (0.9, 0.1))
    assert len(few) < len(many)
    talk = soundfile.read(jaxslots.example("voices"), frames=32000)
    few, many = (shipped("vocals").transcribe(talk, threshold=value).notes for value in (0.99, 0.05))
    assert sum(n.offset - n.onset for n in few) < sum(n.offset - n.onset for n in many)


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--threshold=1.5", "below 1"),
        ("--threshold=nan", "below 1"),
        ("--shortest=-1", "0 seconds or more"),
        ("--pitch-range=C6-C2", "is above the highest"),
        ("--pitch-range=H2-200", "'H2' is no pitch"),
        ("--quantize=0", "16 for sixteenths"),
        ("--meter=0", "beats in a bar"),
    ],
)
def test_bad_options_are_refused_before_any_work(cli, tmp_path, option, cause):
    assert cause in cli.error("transcribe", "absent.wav", "-o", tmp_path, "--model", "absent", option)
