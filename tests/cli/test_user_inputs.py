"""What breaks other audio tools, for every command that takes recordings."""

import functools
import json
import os
import threading
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest
import soundfile
from matplotlib.figure import Figure

from benchmarks.file_forms import Form
from jaxslots import api, example
from jaxslots.data.piano.toy_piano import toy_piece
from jaxslots.data.songs.toy_songs import toy_song
from jaxslots.data.speech.toy_speakers import toy_voice
from jaxslots.io import audio as audio_io
from jaxslots.io import progress
from jaxslots.metrics.separation import si_snr
from jaxslots.metrics.transcription import note_f1
from jaxslots.music.parts import read_parts, sounding_notes
from tests.helpers import bank_notes, finish, shipped, start

RATE = 16_000


class Kind(NamedTuple):
    """Of result."""

    read: Callable  # From the output folder and a recording's name. What it gives is empty for silence.
    agreement: Callable  # Of two results, from 0 to 1.


def read_stems(folder, name):
    stems = {path.stem: audio_io.read(path).mono(RATE) for path in (folder / name).glob("*.wav")}
    return {source: stem for source, stem in stems.items() if source != "residual" and stem.any()}


def share_of_like_stems(clean, found):
    return np.mean([source in found and si_snr(stem, found[source]) > 10 for source, stem in clean.items()])


def read_events(folder, name):
    found = json.loads((folder / f"{name}.json").read_text())
    chords = [(chord["label"], chord["start"]) for chord in found["chords"] if chord["label"] != "N"]
    return chords + [("beat", time) for time in found["beats"]]


def share_of_like_events(clean, found):
    like = sum(any(name == other and abs(time - at) < 0.1 for other, at in found) for name, time in clean)
    return like / max(len(clean), len(found))


CHORD = Kind(
    lambda folder, name: [
        note["pitch"] for note in json.loads((folder / name / "notes.json").read_text())["notes"]
    ],
    lambda clean, found: clean == found,
)
MIDI = Kind(lambda folder, name: sounding_notes(read_parts(folder / f"{name}.mid")), note_f1)
STEMS = Kind(read_stems, share_of_like_stems)
EVENTS = Kind(read_events, share_of_like_events)


class Command(NamedTuple):
    name: str
    model: str
    method: str
    kind: Kind
    sound: Callable


COMMANDS = [
    Command("notes", "chords", "decompose", CHORD, lambda: bank_notes(("piano", 55), ("flute", 76)).sum(0)),
    Command("transcribe", "band", "transcribe", MIDI, lambda: audio_io.read(example("song")).mono(RATE)),
    Command("transcribe", "piano", "transcribe", MIDI, lambda: toy_piece(201, RATE).sound),
    Command("separate", "band", "separate", STEMS, lambda: toy_song(2).mixture),
    Command("separate", "speech", "separate", STEMS, lambda: toy_voice(0) + toy_voice(1)),
    Command("analyze", "analysis", "analyze", EVENTS, lambda: toy_song(2).mixture),
]


@functools.cache
def clip(command):
    sound = np.resize(command.sound(), 2 * RATE)
    return (0.7 * sound / np.abs(sound).max()).astype("f")


@pytest.fixture(params=COMMANDS, ids=lambda command: f"{command.name}-{command.model}")
def command(request):
    return request.param


@pytest.fixture
def run(cli, command, tmp_path, monkeypatch):
    """Models are loaded once, and pictures, which other tests look at, are not drawn."""
    model = shipped(command.model)
    monkeypatch.setattr(api, "load", lambda name: model)
    monkeypatch.setattr(Figure, "savefig", lambda *args, **options: None)
    return lambda *inputs: cli.run(command.name, *inputs, "-o", tmp_path / "out", "--model", command.model)


def test_a_folder_of_good_odd_and_bad_files(command, run, tmp_path):
    (folder := tmp_path / "in/deep").mkdir(parents=True)
    sound, plain = clip(command), Form(rate=RATE)
    good = {
        "tâke 音 ": plain.write(folder.parent / "tâke 音 .wav", sound, RATE),
        "tâke 音 -2": Form("ipod", "alac", 24_000, (0, 0, 0.05, 0, 0, 0), 0.1).write(
            folder / "tâke 音 .MP3", sound, RATE
        ),
        "one": Form().write(folder / "one.wav", np.ones(1), Form.rate),
        "silent": plain.write(folder / "silent.wav", 0 * sound[:4000], RATE),
    }
    whole = good["tâke 音 "].read_bytes()
    bad = {
        "empty.wav: the file is empty": b"",
        "text.mp3: not readable": b"not audio",
        "header.wav: truncated": whole[: whole.index(b"data") + 8],
        "loud.wav: some samples are beyond": whole[:-4] + np.float32(1e38).tobytes(),
    }
    for message, content in bad.items():
        (folder / message.split(":")[0]).write_bytes(content)
    for name in ("cover.jpg", "._one.wav"):
        (folder / name).write_bytes(b"left alone")
    (tmp_path / "nothing").mkdir()

    status, out, err = run(tmp_path / "nothing", tmp_path / "absent.wav", folder.parent)
    errors = [line for line in err.splitlines() if line.startswith("jaxslots: error: ")]
    messages = [*bad, "nothing: this folder has no audio", "absent.wav: No such file"]
    assert status == 1 and len(errors) == len(messages) and all(message in err for message in messages), err
    written = [line.split(": ")[0] for line in out.splitlines()]
    assert len(set(written)) == len(good) and all(map(os.path.exists, written))
    clean, odd, one, silent = (command.kind.read(tmp_path / "out", name) for name in good)
    assert len(clean) and command.kind.agreement(clean, odd) >= 0.9 and not len(one) and not len(silent)
    for name, path in good.items():
        if stems := [audio_io.read(stem) for stem in (tmp_path / "out" / name).glob("*.wav")]:
            given = audio_io.read(path)
            assert {stem.shape for stem in stems} == {given.shape}
            np.testing.assert_allclose(sum(stem.samples for stem in stems), given.samples, atol=1e-6)
        assert stems or command.kind is not STEMS


def test_an_array_of_integers_of_a_new_length_compiles_nothing(command):
    work, compiled = getattr(shipped(command.model), command.method), []

    def record(event, seconds, **details):
        compiled.extend([event] * ("compile" in event))

    # Nearly the same sound, since each number of stems has a program of its own.
    work((np.resize(clip(command), 3 * RATE - 700), RATE))
    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        work((np.resize(clip(command) * 2**15, 3 * RATE + 1).astype(np.int16), RATE))
        assert not compiled
        jax.jit(lambda x: x)(0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


def test_a_longer_file_takes_no_more_memory_and_shows_its_progress(command, run, tmp_path, monkeypatch):
    """Most of a file is silence, which costs a network nothing. Its high rate makes its samples many."""
    rate, seconds = 96_000, 60
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)

    def peak(length):
        sound = audio_io.resample(clip(command), RATE, rate)
        soundfile.write(path := tmp_path / f"{length}.flac", np.pad(sound, (0, (length - 2) * rate)), rate)
        tracemalloc.start()
        status, _, err = run(path)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert status == 0 and (length < seconds or "100%" in err), err
        return most

    peak(2)  # Compiles.
    added_bytes = seconds * rate * 4
    assert peak(2 * seconds) - peak(seconds) < added_bytes / 2


def test_notes_at_the_end_of_a_long_file_are_on_time():
    command = next(its for its in COMMANDS if its.model == "piano")
    sound = audio_io.resample(np.pad(clip(command), (0, RATE)), RATE, 11_025)
    late = np.pad(sound, (64 * 11_025, 0))
    first, last = (shipped(command.model).transcribe(its, 11_025).notes for its in (sound, late))
    assert first and [note.onset - 64 for note in last] == pytest.approx([n.onset for n in first], abs=0.005)


def test_chords_at_the_end_of_a_long_file_are_on_time():
    chord = audio_io.resample(bank_notes(("piano", 60), ("piano", 64), ("piano", 67)).sum(0), RATE, 11_025)
    sound = np.pad(np.tile(chord, 4), (180 * 11_025, 11_025))
    assert shipped("analysis").analyze(sound, 11_025).chords[1].start == pytest.approx(180, abs=0.15)


@pytest.mark.parametrize("name", ["band", "speech"])
def test_stems_come_a_stretch_at_a_time(name):
    sound = np.pad(toy_song(2).mixture[:RATE], (0, 69 * RATE))
    names, shape, blocks = shipped(name).stems((sound, RATE))
    first = next(blocks)
    assert len(first) == len(names) and first.shape[1] < shape.length == len(sound)
    np.testing.assert_allclose(np.concatenate([first, *blocks], 1).sum(0)[:, 0], sound, atol=1e-6)


@pytest.mark.parametrize("option", [("--beats",), ("--recognizer", "band")], ids=lambda option: option[0])
def test_a_pipe_is_not_waited_on_twice(cli, tmp_path, monkeypatch, option):
    monkeypatch.setattr(api, "load", shipped)
    os.mkfifo(pipe := tmp_path / "pipe")
    song = Form(rate=RATE).write(tmp_path / "song.wav", toy_song(2).mixture[: 2 * RATE], RATE)
    threading.Thread(target=pipe.write_bytes, args=[song.read_bytes()], daemon=True).start()
    cli("transcribe", pipe, song, "-o", tmp_path, "--no-png", *option)
    assert (tmp_path / "pipe.mid").read_bytes() == (tmp_path / "song.mid").read_bytes()


def test_help_imports_nothing_slow():
    prelude = "import sys; sys.modules.update(jax=None, numpy=None, etils=None, ml_collections=None)"
    assert "--instruments" in finish(start("transcribe", "--help", prelude=prelude))[0]
