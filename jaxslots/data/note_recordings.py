"""Folders of single notes and drum hits, each with its pitch or its drum in its name."""

import collections
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxslots.data import report, sources
from jaxslots.errors import JaxslotsError
from jaxslots.inference.onset import find_onset
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.music import stem_names
from jaxslots.music.instruments import DRUMS, NO_INSTRUMENT
from jaxslots.music.names import PIANO_PITCHES, parse_pitch
from jaxslots.music.synthesis.player import RATE
from jaxslots.music.synthesis.recorded import Recorded, RecordedInstrument, RecordedKit
from jaxslots.music.synthesis.waves import Wave, attack_of

Folder = tuple[int, dict[Path, int]]  # An instrument class, and the MIDI key of each of its recordings.

_KICK, _SNARE, _HI_HAT = 36, 38, 42
# The first pattern that a file's name matches gives its General MIDI key. None leaves the file out.
_DRUM_NAMES = {
    "rest|rim|roll|flam|choke|semi|half|swish|free|brush": None,
    "kick|kdrum|bass ?drum|^bd": _KICK,
    "snare|^sn": _SNARE,
    "(hat|hh).*(pedal|foot)|pedal.*(hat|hh)": 44,
    "(hat|hh).*op|open.*(hat|hh)": 46,
    "hat|hh|cymbal closed": _HI_HAT,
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
_PIANO_SECONDS, _BAND_SECONDS, _MOST_TAKES = 8, 4, 24


def pitch_in_name(name: str) -> int | None:
    """A note's name, as in C#4, Db4 and Cs4v8; or else the first MIDI number on the keyboard, as in piano_061."""
    if named := re.search(r"(?<![a-z0-9])[a-g][#s♯b♭]?\d(?!\d)", name.casefold()):
        pitches = [parse_pitch(named[0])]
    else:
        pitches = [int(digits) for digits in re.findall(r"(?<!\d)\d{2,3}(?!\d)", name)]
    return next((pitch for pitch in pitches if pitch in PIANO_PITCHES), None)


def drum_in_name(name: str) -> int | None:
    """The General MIDI key of a file with a name such as Kick_01 or "HiHat Open"."""
    plain = re.sub(r"[\W_]+", " ", name.casefold())
    return next((key for pattern, key in _DRUM_NAMES.items() if re.search(pattern, plain)), None)


def note_files(folder: files.PathLike) -> dict[Path, int | None]:
    """The recordings under a folder, with their pitches. Raises JaxslotsError unless one has a pitch in its name."""
    if not (root := files.local(folder)).is_dir():
        raise JaxslotsError(f"{folder} is not a folder of notes")
    if not any((found := {path: pitch_in_name(path.stem) for path in sources.find_audio(root)}).values()):
        raise JaxslotsError(
            f"{folder} has no recordings named after their pitch, like C#4.wav or piano_061.flac"
        )
    return found


def read_notes(folder: files.PathLike, rate: int) -> dict[int, list[Wave]]:
    """The takes of each pitch from their onsets, the softest first. A file of no use is reported and skipped."""

    def trimmed(wave: Wave) -> Wave:
        return wave[find_onset(wave, rate) :][: _PIANO_SECONDS * rate]

    if not (takes := _takes(note_files(folder), rate, trimmed, shortest=0.05)):
        raise JaxslotsError(f"{folder}: none of its notes can be used")
    return takes


def _takes(
    keys: Mapping[Path, int | None], rate: int, trim: Callable[[Wave], Wave], shortest: float = 0
) -> dict[int, list[Wave]]:
    takes = collections.defaultdict(list)
    for path, key in keys.items():
        with report.skipping():
            if key is None:
                raise JaxslotsError(f"{path}: its name has no pitch from A0 (21) to C8 (108)")
            wave = audio_io.read(path).mono(rate)
            if len(wave) < shortest * rate or np.abs(wave).max() < 1e-6:
                raise JaxslotsError(f"{path}: it is silent, or too short for a note")
            takes[key].append(trim(wave).copy())
    return {key: sorted(takes[key], key=lambda wave: np.abs(wave).max()) for key in sorted(takes)}


def find_instruments(note_paths: Sequence[str], key: str = "data.note_paths") -> list[Folder]:
    """Each folder that has a kick, a snare and a hi-hat, or that is named after an instrument and has pitched notes."""
    found = []
    for root, recordings in sources.recordings_of(key, note_paths):
        folders = [its for item in sources.by_folder(recordings).items() if (its := _instrument(*item))]
        if not folders:
            raise JaxslotsError(
                f"{key}: {root} has no folder like bass/ with bass_040.wav, "
                "and none with kick.wav, snare.wav and hihat.wav"
            )
        found += folders
    return found


def _instrument(folder: Path, recordings: list[Path]) -> Folder | None:
    drums = {file: key for file in recordings if (key := drum_in_name(file.stem))}
    if {_KICK, _SNARE, _HI_HAT} <= set(drums.values()):
        return DRUMS, drums
    instrument = stem_names.parse(folder.name).instrument
    notes = {file: key for file in recordings if (key := pitch_in_name(file.stem))}
    if instrument not in (NO_INSTRUMENT, DRUMS) and notes:
        return instrument, notes
    report.skip(f"{folder}: it is neither a drum kit nor the notes of an instrument that it is named after")
    return None


def read_instruments(folders: Sequence[Folder]) -> dict[int, list[Recorded]]:
    """By instrument class. A file of no use is reported and skipped."""
    instruments: dict[int, list[Recorded]] = collections.defaultdict(list)
    for instrument, keys in folders:
        if takes := {key: its[-_MOST_TAKES:] for key, its in _takes(keys, RATE, _faded).items()}:
            is_kit = instrument == DRUMS
            instruments[instrument].append(
                RecordedKit(takes) if is_kit else RecordedInstrument(instrument, takes)
            )
    return dict(instruments)


def _faded(wave: Wave) -> Wave:
    wave = wave[attack_of(wave, RATE) :][: _BAND_SECONDS * RATE]
    return wave * np.linspace(20, 0, len(wave), dtype=np.float32).clip(0, 1)
