"""Finds instruments and drum kits in folders of single notes and hits."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxslots.data import note_recordings, report, sources
from jaxslots.dsp.effects import Wave
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.music import stem_names
from jaxslots.music.instruments import DRUMS, NO_INSTRUMENT
from jaxslots.music.synthesis.player import RATE
from jaxslots.music.synthesis.recorded import Recorded, RecordedInstrument, RecordedKit

_KICK, _SNARE, _HI_HAT = 36, 38, 42
# The first pattern that a file's name matches gives its General MIDI key. None leaves the file out.
_DRUM_NAMES = {
    "rest|rim|roll|flam|choke|semi|half|swish|free|brush": None,
    "kick|kdrum|bass ?drum|^bd": _KICK,
    "snare|^sn": _SNARE,
    "(hat|hh).*(pedal|foot)|pedal.*(hat|hh)": 44,
    "(hat|hh).*op|open.*(hat|hh)": 46,
    "hat|hh": _HI_HAT,
    "china": 52,
    "splash": 55,
    "cow": 56,
    "bell": 53,
    "ride": 51,
    "crash": 49,
    "clap": 39,
    "tom ?(1|hi)|hi(gh)? ?tom": 48,
    "tom ?(2|mid)|mid ?tom": 47,
    "tom ?3": 45,
    "tom": 43,
}
_MOST_TAKES, _LONGEST_SECONDS = 24, 4


class Folder(NamedTuple):
    """The recordings of one instrument or kit, each with its MIDI key."""

    instrument: int
    keys: dict[Path, int]

    @property
    def identity(self) -> list[str]:
        return [sources.quick_digest(file) for file in self.keys]


def drum_in_name(name: str) -> int | None:
    """The General MIDI key of a file with a name such as Kick_01 or "HiHat Open"."""
    plain = re.sub(r"[\W_]+", " ", name.casefold())
    return next((key for pattern, key in _DRUM_NAMES.items() if re.search(pattern, plain)), None)


def find(note_paths: Sequence[str]) -> list[Folder]:
    """Each folder that has a kick, a snare and a hi-hat, or that is named after an instrument and has pitched notes."""
    found = []
    for path in note_paths:
        by_folder = collections.defaultdict(list)
        for file in sources.find_audio(sources.folders(path, (), "notes", "data.note_paths")[0]):
            by_folder[file.parent].append(file)
        if not (folders := [its for item in by_folder.items() if (its := _folder(*item))]):
            raise JaxslotsError(
                f"data.note_paths: {path} has no folder like bass/ with bass_040.wav, "
                "and none with kick.wav, snare.wav and hihat.wav"
            )
        found += folders
    return found


def _folder(folder: Path, recordings: list[Path]) -> Folder | None:
    drums = {file: key for file in recordings if (key := drum_in_name(file.stem))}
    if {_KICK, _SNARE, _HI_HAT} <= set(drums.values()):
        return Folder(DRUMS, drums)
    instrument = stem_names.parse(folder.name).instrument
    notes = {file: key for file in recordings if (key := note_recordings.pitch_in_name(file.stem))}
    if instrument not in (NO_INSTRUMENT, DRUMS) and notes:
        return Folder(instrument, notes)
    report.skip(f"{folder}: it is neither a drum kit nor the notes of an instrument that it is named after")
    return None


def read(folders: Sequence[Folder]) -> dict[int, list[Recorded]]:
    """By instrument class. A file that cannot be read is reported and skipped."""
    instruments: dict[int, list[Recorded]] = collections.defaultdict(list)
    for instrument, keys in folders:
        takes = collections.defaultdict(list)
        for file, key in keys.items():
            try:
                takes[key].append(_from_onset(file))
            except JaxslotsError as error:
                report.skip(error)
        ordered = {key: sorted(its, key=np.std)[-_MOST_TAKES:] for key, its in takes.items() if its}
        if ordered:
            is_kit = instrument == DRUMS
            instruments[instrument].append(
                RecordedKit(ordered) if is_kit else RecordedInstrument(instrument, ordered)
            )
    return dict(instruments)


def _from_onset(file: Path) -> Wave:
    wave = audio_io.read(file).mono(RATE)
    if np.abs(wave).max() < 1e-6:
        raise JaxslotsError(f"{file}: it is silent")
    start = max(int(np.argmax(np.abs(wave) > 0.08 * np.abs(wave).max())) - RATE // 500, 0)
    wave = wave[start:][: _LONGEST_SECONDS * RATE]
    return wave * np.linspace(20, 0, len(wave), dtype=np.float32).clip(0, 1)
