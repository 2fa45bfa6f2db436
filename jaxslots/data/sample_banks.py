"""Makes the sampler's bank from a user's SoundFonts and recordings, and keeps it beside the prepared data."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

from etils import epath

from jaxslots.data import note_recordings, sources
from jaxslots.data.note_recordings import Folder
from jaxslots.errors import JaxslotsError
from jaxslots.io import files, progress
from jaxslots.music import sample_bank
from jaxslots.music.instruments import DRUM_PROGRAM
from jaxslots.music.sample_bank import SampleBank
from jaxslots.music.synthesis import sampling

SETTINGS = ("soundfonts", "note_paths", "bank")  # The keys of `config.data` that give `Sources`.
_RECIPE = 1  # Raise it when the same sources come to give another bank.


def _make(fonts: Sequence[Path], folders: Sequence[Folder], rate: int, programs: Sequence[int]) -> SampleBank:
    """Of those programs of each SoundFont, and of each folder that `note_recordings.find_instruments` has found."""
    if rate not in sample_bank.RATES:
        raise JaxslotsError(f"a bank's sample rate must be from 8000 to 48000, not {rate}")
    patches = [
        patch
        for font in progress.bar(fonts, "sampling")
        for patch in sampling.font_patches(font, rate, programs)
    ]
    for folder in folders:  # One at a time, since a kit may be large.
        for instrument, (recorded,) in note_recordings.read_instruments([folder]).items():
            patches.append(sampling.recorded_patch(instrument, recorded.takes, rate))
    if not (patches := [patch for patch in patches if patch.samples]):
        raise JaxslotsError("none of the recorded notes can be used")
    return SampleBank(rate, patches)


def of_paths(paths: Sequence[str], rate: int, programs: Sequence[int] | None) -> SampleBank:
    """Each path is a SoundFont, or else a folder of recordings. `programs` limits a font to those and one kit."""
    folders = [path for path in paths if files.local(path).is_dir()]
    named = [path for path in paths if path not in folders]
    wanted = [its for its in sampling.GENERAL_MIDI if programs is None or its in (*programs, DRUM_PROGRAM)]
    fonts = sources.soundfonts(named, "bank") if named else []
    return _make(fonts, note_recordings.find_instruments(folders, "bank"), rate, wanted)


class Sources:
    """A bank that `jaxslots bank --sampler` made or, with none, what one is made from. `name` is their digest."""

    def __init__(self, bank: str, soundfonts: Sequence[str], note_paths: Sequence[str], rate: int) -> None:
        self._bank, self._rate = bank, rate
        if bank:
            digests = [hashlib.sha256(content).hexdigest() for content in sample_bank.read_files(bank)]
        else:
            self._fonts = sources.soundfonts(soundfonts)
            self._folders = note_recordings.find_instruments(note_paths)
            digests = [f"{_RECIPE} {rate}", *map(sources.quick_digest, self._fonts)]
            for instrument, keys in self._folders:
                digests += [f"{instrument} {key} {sources.quick_digest(file)}" for file, key in keys.items()]
        self.name = hashlib.sha256(json.dumps(digests).encode()).hexdigest()[:16]

    def store(self, folder: epath.Path) -> None:
        """Unless it is there. The index is written last."""
        if (folder / sample_bank.INDEX).exists():
            return
        if not self._bank:
            return _make(self._fonts, self._folders, self._rate, sampling.GENERAL_MIDI).save(folder)
        SampleBank.decode(*(contents := sample_bank.read_files(self._bank)), self._bank)
        for name, content in zip(sample_bank.FILES, contents, strict=True):
            files.write_bytes(folder / name, content)
