"""The base of the piano data sets, which pairs each performance with the canonical piano's."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

from jaxslots.data.builder import Identity, Settings
from jaxslots.data.manifests import Request
from jaxslots.data.piano.canonical import Canonical, notes_name
from jaxslots.data.piano.performance import USUAL_VELOCITY, Performance
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.errors import JaxslotsError


class PianoBuilder(SongBuilder):
    """A split of performances, each stored as `Performance.as_song`. A subclass gives `perform` for `read`."""

    unit = "piece"
    perform: Callable[[Any], Performance]

    def find(self, split: str, data: Settings) -> Identity:
        """`data.pedal` says which offsets the canonical piano plays. With no `data.canonical`, it is a made-up one."""
        self._canonical = Canonical.named(data.canonical) if "canonical" in self.settings else Canonical(None)
        self._pedal = data.pedal
        return {"rate": self.rate, "canonical": self._canonical and (self._canonical.identity, data.pedal)}

    def prepare(self) -> None:
        super().prepare()
        if self._canonical:
            # Data that was already prepared opens from a read-only folder, and with no FluidSynth.
            with contextlib.suppress(OSError, JaxslotsError):
                self._canonical.keep_notes(self.rate, self.root)

    def companions(self, request: Request) -> list[str]:
        return [notes_name(font, self.rate)] if (font := request.settings.get("canonical")) else []

    def begin(self) -> None:
        super().begin()
        if self._canonical:
            self._play = self.held.enter_context(self._canonical.playing(self.rate))

    def read(self, item: Any) -> Song:
        piece = self.perform(item)
        notes, seconds = piece.notes(self._pedal), len(piece.sound) / self.rate
        if not (notes["onset"] < seconds).any():
            raise JaxslotsError(f"{piece.name}: it has no notes")
        if not piece.sound.any():
            raise JaxslotsError(f"{piece.name}: it makes no sound")
        if self._canonical:
            notes = notes.copy()
            notes["velocity"][notes["velocity"] == 0] = USUAL_VELOCITY
            piece = dataclasses.replace(piece, canonical=self._play(notes, seconds))
        return piece.as_song(self.rate)
