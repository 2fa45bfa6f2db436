"""Stand-ins for the shipped models. They answer at once, and each recording gets another result."""

import os
import types
import zlib

import numpy as np
import soundfile

from jaxslots import api
from jaxslots.cli import analyze, band, corpus, runtime, transcribe
from jaxslots.inference.stems import RESIDUAL, Stems
from jaxslots.io import audio as audio_io
from jaxslots.models.musicslots.inference import ChordModel, ChordNotes
from jaxslots.models.musicslots.naming import Note
from jaxslots.music import note_table
from jaxslots.music.analysis import Analysis
from jaxslots.music.annotations import Span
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


def transcription(source):
    audio = audio_io.read(source)
    notes = note_table.table(np.zeros(4), np.ones(4), 40 + np.array(_digits(audio)), 90, np.arange(4))
    return Transcription(notes, 1.0)


def _analysis(source, **options):
    end = 1 + zlib.crc32(audio_io.read(source).samples.tobytes()) / 1000
    return Analysis(end, beats=[(end, 1)], chords=[Span(0, end, "C:maj")], key="C:maj", tags={})


def _stems(source, instruments):
    audio, names = audio_io.read(source), instruments.split(",")
    parts = [audio.samples * ord(name[0]) / 400 for name in names]
    return Stems([*names, RESIDUAL], audio.shape, iter([np.stack([*parts, audio.samples - sum(parts)])]))


class _Chords(ChordModel):
    def __init__(self, count):
        object.__setattr__(self, "count", count)

    def decompose(self, source):
        audio = audio_io.read(source)
        notes = tuple(Note(50 + digit, "piano", 1.0) for digit in _digits(audio)[: self.count])
        return ChordNotes(notes, 0.0, audio.rate, np.zeros((128, 32)), np.zeros((self.count, 128, 32)), audio)


def install(monkeypatch):
    """`notes --model N` finds N notes."""
    heads = types.SimpleNamespace(model=types.SimpleNamespace(heads=("downbeat", "chord", "key")))
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr(runtime, "start", lambda args: None)
    monkeypatch.setattr(api, "load", lambda name: _Chords(int(name) if name.isdigit() else 2))
    monkeypatch.setattr(transcribe, "_transcriber", lambda args: transcription)
    monkeypatch.setattr(analyze, "load", lambda name: types.SimpleNamespace(analyze=_analysis, config=heads))
    monkeypatch.setattr(
        band, "separator", lambda args, model: lambda source: _stems(source, args.instruments or "bass")
    )
    monkeypatch.setattr(corpus, "png", lambda result, **options: b"picture")
    picture = types.SimpleNamespace(savefig=lambda path: path.write_bytes(b"picture"))
    monkeypatch.setattr(ChordNotes, "figure", lambda self: picture)
