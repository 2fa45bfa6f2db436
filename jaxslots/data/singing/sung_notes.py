"""Cuts recordings of singers into single notes, from which any melody can be sung."""

import collections
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxslots.data import report, sources
from jaxslots.data.singing import pitch_curves
from jaxslots.data.singing.recordings import singer_of
from jaxslots.data.songs.song import PITCH_HOP
from jaxslots.decoding.melody import melody_notes
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.music import stem_names
from jaxslots.music.instruments import VOICE
from jaxslots.music.synthesis import player
from jaxslots.music.synthesis.recorded import RecordedInstrument
from jaxslots.music.synthesis.waves import Wave

_SHORTEST_SECONDS, _FADE_SECONDS = 0.35, 0.01
_MOST_MISTUNING = 0.35  # In semitones.


def find(voice_paths: Sequence[str]) -> list[Path]:
    """The voice stems in those folders, such as amy_3/voice.wav."""
    found = []
    for root, recordings in sources.recordings_of("data.voice_paths", voice_paths):
        if not (voices := [file for file in recordings if stem_names.parse(file.stem).instrument == VOICE]):
            raise JaxslotsError(f"data.voice_paths: {root} has no voice.wav or vocals.wav")
        found += voices
    return found


def read(voices: Sequence[Path]) -> list[RecordedInstrument]:
    """An instrument for each singer. A file that cannot be read is reported and skipped."""
    singers: dict[str, dict[int, list[Wave]]] = collections.defaultdict(lambda: collections.defaultdict(list))
    for file in voices:
        with report.skipping():
            for key, take in _held_notes(file):
                singers[singer_of(file.parent.name)][key].append(take)
    return [
        RecordedInstrument(VOICE, {key: sorted(its, key=np.std) for key, its in takes.items()})
        for takes in singers.values()
    ]


def _held_notes(file: Path) -> list[tuple[int, Wave]]:
    """The key and the sound of each note that is long and in tune."""
    voice, table = audio_io.read(file).mono(RATE), pitch_curves.curve_file(file)
    pitch = pitch_curves.read(table, len(voice)) if table else pitch_curves.track(voice)
    frames = np.resize(voice, (len(pitch), PITCH_HOP))
    notes, contours = melody_notes(pitch, 10 * np.log10(frames.var(1) + 1e-10), RATE / PITCH_HOP)
    sound, held = audio_io.resample(voice, RATE, player.RATE), []
    for (onset, offset, key, *_), contour in zip(notes.tolist(), contours, strict=True):
        take = sound[round(onset * player.RATE) : round(offset * player.RATE)]
        is_in_tune = abs(np.median(contour.semitones)) < _MOST_MISTUNING
        if offset - onset >= _SHORTEST_SECONDS and is_in_tune and take.any():
            fade = (np.arange(len(take), dtype=np.float32) / player.RATE / _FADE_SECONDS).clip(0, 1)
            held.append((key, take * fade))
    if not held:
        raise JaxslotsError(f"{file}: it has no held note that is in tune")
    return held
