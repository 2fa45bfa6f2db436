"""Stand-ins for the shipped models. They answer at once, and each recording gets another result."""

import os
import types
import zlib

import numpy as np
import soundfile

from jaxslots import api
from jaxslots.cli import corpus, runtime
from jaxslots.inference import stems
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.io.turns import Turn
from jaxslots.music import note_table
from jaxslots.music.analysis import Analysis
from jaxslots.music.annotations import Span
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.stem_groups import PRESETS, parse_stems
from jaxslots.music.transcription import Transcription

RATE = 8000


def record(path, take, seconds=0.05, channels=1):
    """Writes a recording, which is the same for the same `take`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    samples = np.random.default_rng(take).uniform(-0.5, 0.5, (round(seconds * RATE), channels))
    soundfile.write(path, samples, RATE, "PCM_16", format="WAV")
    return path


def _digits(audio):
    """Four numbers under 32 that depend on every sample."""
    return [byte % 32 for byte in zlib.crc32(audio.samples.tobytes()).to_bytes(4)]


def _shares(audio, shares, remainder, **more):
    parts = [audio.samples * share for share in shares.values()]
    block = np.stack([*parts, audio.samples - sum(parts)])
    return stems.Stems([*shares, remainder], audio.shape, iter([block]), **more)


class Band:
    """A preset's voice is silent."""

    def recognize(self, source, *, tuning=None):
        return {INSTRUMENTS[_digits(audio_io.read(source))[0]]: 1.0}

    def transcribe(self, source, *, instruments=None, tuning=None, threshold=None):
        classes = [its[0] for its in parse_stems(instruments or "piano,bass").values()]
        pitches = 40 + np.array(_digits(audio_io.read(source)))
        notes = note_table.table(np.arange(4), 1 + np.arange(4), pitches, 90, np.resize(classes, 4))
        return Transcription(notes, 4.0)

    def stems(self, source, *, instruments=None, preset=None, tuning=None):
        *names, rest = PRESETS[preset].names if preset else [*parse_stems(instruments or "bass"), "residual"]
        shares = {name: 0 if preset and name == "voice" else ord(name[0]) / 400 for name in names}
        return _shares(audio_io.read(source), shares, rest)


class Speech:
    def stems(self, source, *, speakers=None):
        names = [f"speaker_{number + 1}" for number in range(speakers or 2)]
        shares, turns = dict.fromkeys(names, 0.9 / len(names)), [Turn(name, 0, 1) for name in names]
        return _shares(audio_io.read(source), shares, "residual", turns=turns)


class Analyser:
    def analyze(self, source, *, tuning=None, tempo=None, meter=None, chords="triads"):
        end = 1 + zlib.crc32(audio_io.read(source).samples.tobytes()) / 1000
        spans = [Span(0, end, "C:maj")]
        return Analysis(end, beats=[(end, 1)], chords=spans, keys=spans, tags={})


class Chords:
    def __init__(self, count):
        self.count = count

    def decompose(self, source):
        audio = audio_io.read(source)
        pitches = [50 + digit for digit in _digits(audio)[: self.count]]

        def write(folder, encoding, label):
            shares = {f"note-{number}": 1 / self.count for number in range(1, self.count)}
            stems.write(_shares(audio, shares, f"note-{self.count}"), folder, encoding, label)
            files.write_json(folder / "notes.json", pitches)

        notes = [types.SimpleNamespace(instrument="piano", pitch=pitch) for pitch in pitches]
        return types.SimpleNamespace(notes=notes, write=write)


def install(monkeypatch):
    """`notes --model N` finds N notes."""
    models = {"band": Band(), "speech": Speech(), "analysis": Analyser(), "chords": Chords(2)}
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr(runtime, "start", lambda args: None)
    monkeypatch.setattr(api, "load", lambda name, **options: models.get(name) or Chords(int(name)))
    monkeypatch.setattr(corpus, "png", lambda result, **options: b"picture")
    return models
