"""The canonical piano: the one sound that the denoiser aims at, and that the dictionary is made of."""

import contextlib
import dataclasses
import hashlib
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxslots.data import catalogue, sources
from jaxslots.data.data_file import is_data_file
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.io.buffer import cut
from jaxslots.music import keyboard, note_table
from jaxslots.music.names import PIANO_PITCHES
from jaxslots.music.note_table import NoteTable
from jaxslots.music.synthesis import player
from jaxslots.music.synthesis.modal_piano import ModalPiano
from jaxslots.music.synthesis.waves import Wave

Play = Callable[[NoteTable, float], Wave]  # Notes, and the seconds to render.

_NOTE_SECONDS, _NOTE_VELOCITY = 1.0, 72


@dataclasses.dataclass(frozen=True)
class Canonical:
    """The one piano on which every piece's notes are played again, as the target of denoising."""

    soundfont: Path | None  # Its first program; or with None, a made-up piano, which needs no FluidSynth.

    @classmethod
    def named(cls, soundfont: str) -> "Canonical | None":
        return cls(sources.soundfonts([soundfont], "data.canonical")[0]) if soundfont else None

    @property
    def identity(self) -> str:
        return sources.quick_digest(self.soundfont) if self.soundfont else "made up"

    @contextlib.contextmanager
    def playing(self, rate: int) -> Iterator[Play]:
        if (font := self.soundfont) is None:
            piano = ModalPiano(np.random.default_rng(0), rate)
            yield lambda notes, seconds: piano.play(keyboard.piano_part(notes), seconds)
            return

        def play(notes: NoteTable, seconds: float) -> Wave:
            sound, _ = synth.play(font, [keyboard.piano_part(notes)], seconds)
            return cut(audio_io.resample(sound, player.RATE, rate), 0, round(seconds * rate))

        with contextlib.closing(player.Player(font)) as synth:
            yield play

    def notes(self, rate: int) -> dict[int, list[Wave]]:
        """Each key alone."""
        with self.playing(rate) as play:
            return {
                pitch: [play(note_table.table([0], [_NOTE_SECONDS], pitch, _NOTE_VELOCITY), _NOTE_SECONDS)]
                for pitch in PIANO_PITCHES
            }

    def keep_notes(self, rate: int, data_dir: files.PathLike) -> None:
        """Stores `notes` beside the prepared data, for hosts that have no FluidSynth."""
        if self.soundfont is None:
            return
        file = files.data_dir(data_dir) / notes_name(self.soundfont, rate)
        if (kept := _read_notes(file)) is None or kept[0] != self.identity:
            content = BytesIO()
            np.savez(content, identity=self.identity, notes=np.concatenate(list(self.notes(rate).values())))
            files.write_bytes(file, content.getvalue())


def canonical_notes(soundfont: str, rate: int, data: Mapping[str, Any]) -> dict[int, list[Wave]]:
    """Each key alone: from `data.file`, or rendered, or without the SoundFont or FluidSynth, from `data.dir`."""

    def kept(root: files.PathLike) -> dict[int, list[Wave]] | None:
        found = _read_notes(files.data_dir(root) / notes_name(soundfont, rate))
        return found and {pitch: [note] for pitch, note in zip(PIANO_PITCHES, found[1], strict=True)}

    if soundfont and is_data_file(data["file"]) and (notes := kept(catalogue.unpacked(data))):
        return notes
    try:
        return (Canonical.named(soundfont) or Canonical(None)).notes(rate)
    except JaxslotsError:
        if (notes := kept(data["dir"])) is None:
            raise
        return notes


def notes_name(soundfont: files.PathLike, rate: int) -> str:
    """Where a piano's notes are kept in `data.dir`."""
    return f"canonical/{hashlib.sha256(os.fsencode(soundfont)).hexdigest()[:16]}-{rate}.npz"


def _read_notes(file: files.PathLike) -> tuple[str, Float[np.ndarray, "keys samples"]] | None:
    """The SoundFont's identity and its notes; or None, if the file is missing or damaged."""
    content = files.read_if_exists(file) or b""
    try:
        with np.load(BytesIO(content), allow_pickle=False) as kept:
            return str(kept["identity"]), kept["notes"].reshape(len(PIANO_PITCHES), -1)
    except (EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        return None
