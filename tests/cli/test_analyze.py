"""`jaxslots analyze` with the shipped model, on a song made here."""

import json

import mir_eval
import numpy as np
import pytest
import soundfile

from jaxslots import api
from jaxslots.data.annotated import annotation_files
from jaxslots.metrics.analysis import beat_f1, chord_seconds
from jaxslots.music.annotations import Span
from jaxslots.music.synthesis import player
from tests.cli.songs import render_trio
from tests.helpers import shipped

BEATS = 0.8 + 60 / 108 * np.arange(48)
TRIADS = {"D:maj": (62, 66, 69), "B:min": (59, 62, 66), "G:maj": (55, 59, 62), "A:maj": (57, 61, 64)}
CHORDS = [
    Span(start, start + 240 / 108, label) for start, label in zip(BEATS[::4], [*TRIADS] * 3, strict=True)
]


@pytest.fixture
def model():
    return shipped("analysis")


@pytest.fixture
def song(soundfont, tmp_path, model, monkeypatch):
    """Twelve bars in D major, of piano, bass and drums."""
    load = api.load
    monkeypatch.setattr(api, "load", lambda name: model if name == "analysis" else load(name))
    triads = [TRIADS[chord.label] for chord in CHORDS]
    return render_trio(soundfont, tmp_path, BEATS, triads, tempo=108, note_seconds=0.5, seconds=30)


def test_it_writes_what_was_played(cli, song, tmp_path):
    out = tmp_path / "out"
    assert "108 BPM; key D:maj" in cli("analyze", song, "-o", out)
    found = json.loads((out / "song.json").read_text())
    assert beat_f1(BEATS.tolist(), found["beats"], (0, 30)) > 0.95
    assert beat_f1(BEATS[::4].tolist(), found["downbeats"], (0, 30)) > 0.9
    right, counted = chord_seconds(CHORDS, [Span(**chord) for chord in found["chords"]], "majmin")
    assert right > 0.9 * counted and found["chords"][0]["label"] == "N" and found["chords"][-1]["end"] == 30
    assert {"drums", "bass", "piano"} <= set(found["tags"]) and "classical" not in found["tags"]

    intervals, labels = mir_eval.io.load_labeled_intervals(str(out / "song.chords.lab"))
    assert [[*pair, label] for pair, label in zip(intervals, labels, strict=True)] == [
        [*c.values()] for c in found["chords"]
    ]
    for kind in ("beats", "downbeats"):
        assert mir_eval.io.load_events(str(out / f"song.{kind}.lab")).tolist() == found[kind]
        assert [beat.time for beat in annotation_files.read(out / f"song.{kind}.lab").beats] == found[kind]
    assert annotation_files.read(out / "song.key.lab").main_key() == "D:maj"
    assert (out / "song.timeline.png").read_bytes()[1:4] == b"PNG"


def test_hints_and_full_chords_reach_the_files(cli, song, tmp_path):
    soundfile.write(song, soundfile.read(song)[0][: 15 * player.RATE], player.RATE)
    hints = ("--tempo", 50, "--meter", 2, "--chords", "full")
    assert "54 BPM" in cli("analyze", song, "-o", tmp_path / "slow.json", *hints)
    found = json.loads((tmp_path / "slow.json").read_text())
    assert beat_f1(BEATS[:24:4].tolist(), found["downbeats"], (0, 12)) > 0.9
    assert [chord["label"] for chord in found["chords"][1:5]] == [*TRIADS]
    assert found["keys"] == [{"start": 0, "end": 15, "label": "D:maj"}]
    assert "from 1 to 12" in cli.error("analyze", song, "-o", tmp_path, "--meter", 0)


def test_silence_and_a_single_sample_hold_nothing(model):
    for samples in (np.zeros(16000), np.ones(1)):
        found = model.analyze(samples, 16000)
        assert (found.beats, found.tempo, found.key, found.tags) == ((), None, "N", ())
        assert [chord.label for chord in found.chords] == ["N"] and found.figure().axes


def test_a_model_of_another_kind_is_refused(cli, tmp_path):
    assert "piano cannot find beats" in cli.error("analyze", "a.wav", "-o", tmp_path, "--model", "piano")


def test_a_baroque_tuning_keeps_the_key_and_the_times(cli, song, tmp_path):
    sound, rate = soundfile.read(song, frames=10 * player.RATE)
    soundfile.write(low := tmp_path / "low.wav", sound, round(rate * 415 / 440))
    assert "; A = 415 Hz" in cli("analyze", low, "-o", tmp_path / "low.json", "--tuning", 415)
    found = json.loads((tmp_path / "low.json").read_text())
    assert found["tuning"] == 415 and found["key"] == "D:maj"
    assert beat_f1((BEATS[:16] * 440 / 415).tolist(), found["beats"], (0, 10)) > 0.9
    assert "from 350 to 550 Hz" in cli.error("analyze", low, "-o", tmp_path, "--tuning", "nan")
