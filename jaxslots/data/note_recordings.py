"""A folder of single notes, each with its pitch in its name."""

import collections
import re
from pathlib import Path

import numpy as np

from jaxslots.data import report, sources
from jaxslots.errors import JaxslotsError
from jaxslots.inference.onset import find_onset
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.music.names import PIANO_PITCHES, parse_pitch
from jaxslots.music.synthesis.sampler import Wave

_LONGEST_SECONDS = 8


def pitch_in_name(name: str) -> int | None:
    """A note's name, as in C#4, Db4 and Cs4v8; or else the first MIDI number on the keyboard, as in piano_061."""
    if named := re.search(r"(?<![a-z0-9])[a-g][#s♯b♭]?\d(?!\d)", name.casefold()):
        pitches = [parse_pitch(named[0])]
    else:
        pitches = [int(digits) for digits in re.findall(r"(?<!\d)\d{2,3}(?!\d)", name)]
    return next((pitch for pitch in pitches if pitch in PIANO_PITCHES), None)


def note_files(folder: files.PathLike) -> list[Path]:
    """The recordings under a folder. Raises JaxslotsError unless one has a pitch in its name."""
    if not (root := files.local(folder)).is_dir():
        raise JaxslotsError(f"{folder} is not a folder of notes")
    found = sources.find_audio(root)
    if not any(pitch_in_name(path.stem) for path in found):
        raise JaxslotsError(
            f"{folder} has no recordings named after their pitch, like C#4.wav or piano_061.flac"
        )
    return found


def read_notes(folder: files.PathLike, rate: int) -> dict[int, list[Wave]]:
    """The takes of each pitch from their onsets, the softest first. A file of no use is reported and skipped."""
    takes = collections.defaultdict(list)
    for path in note_files(folder):
        try:
            if (pitch := pitch_in_name(path.stem)) is None:
                raise JaxslotsError(f"{path}: its name has no pitch from A0 (21) to C8 (108)")
            wave = audio_io.read(path).mono(rate)
            if len(wave) < rate // 20 or np.abs(wave).max() < 1e-6:
                raise JaxslotsError(f"{path}: it is silent, or too short for a note")
            takes[pitch].append(wave[find_onset(wave, rate) :][: _LONGEST_SECONDS * rate].copy())
        except JaxslotsError as error:
            report.skip(error)
    if not takes:
        raise JaxslotsError(f"{folder}: none of its notes can be used")
    return {pitch: sorted(takes[pitch], key=lambda wave: np.abs(wave).max()) for pitch in sorted(takes)}
