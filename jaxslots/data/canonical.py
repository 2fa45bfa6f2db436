"""The canonical piano: the one sound that the denoiser aims at, and that the dictionary is made of."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxslots.audio import io
from jaxslots.audio.windows import cut
from jaxslots.data import sources
from jaxslots.music import keyboard, note_table, player
from jaxslots.music.modal_piano import ModalPiano
from jaxslots.music.names import PIANO_PITCHES
from jaxslots.music.note_table import NoteTable
from jaxslots.music.sampler import Wave

Play = Callable[[NoteTable, float], Wave]  # Notes, and the seconds to render.

_NOTE_SECONDS, _NOTE_VELOCITY = 1.0, 72


@dataclasses.dataclass(frozen=True)
class Canonical:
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
            return cut(io.resample(sound, player.RATE, rate), 0, round(seconds * rate))

        with contextlib.closing(player.Player()) as synth:
            synth.load(font)
            yield play

    def notes(self, rate: int) -> dict[int, list[Wave]]:
        """Each key alone."""
        with self.playing(rate) as play:
            return {
                pitch: [play(note_table.table([0], [_NOTE_SECONDS], pitch, _NOTE_VELOCITY), _NOTE_SECONDS)]
                for pitch in PIANO_PITCHES
            }
