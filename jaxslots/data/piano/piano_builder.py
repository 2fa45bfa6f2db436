"""The base of the piano data sets, which pairs each performance with the canonical piano's."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxslots.data import report, sources
from jaxslots.data.piano.canonical import Canonical
from jaxslots.data.piano.performance import Performance
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import Maker, SongBuilder
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.music import keyboard
from jaxslots.music.note_table import NoteTable
from jaxslots.music.parts import read_parts

Performer = Callable[[], Performance]
Labels = tuple[NoteTable | None, NoteTable | None]  # With the pedal's offsets, and with the keys'.

NO_LABELS = "there is no MIDI file of that name"

_USUAL_VELOCITY = 64


class PianoBuilder(SongBuilder):
    """A split of performances, each stored as `Performance.as_song`. A subclass gives `performers`."""

    unit = "piece"

    def __init__(
        self,
        data_dir: files.PathLike,
        split: str,
        rate: int,
        identity: Mapping[str, Any],
        canonical: Canonical | None,
        pedal: bool,
    ) -> None:
        """`pedal` says which offsets the canonical piano plays."""
        self.rate, self._canonical, self._pedal = rate, canonical, pedal
        pairing = canonical and (canonical.identity, pedal)
        super().__init__(data_dir, split, {**identity, "rate": rate, "canonical": pairing})

    def prepare(self) -> None:
        super().prepare()
        if self._canonical:
            # Data that was already prepared opens from a read-only folder, and with no FluidSynth.
            with contextlib.suppress(OSError, JaxslotsError):
                self._canonical.keep_notes(self.rate, self.root)

    def performers(self) -> Sequence[Performer]:
        """As `makers`."""
        raise NotImplementedError

    def makers(self) -> list[Maker]:
        if self._canonical:
            self._play = self.held.enter_context(self._canonical.playing(self.rate))
        return [functools.partial(self._pair, performer) for performer in self.performers()]

    def _pair(self, performer: Performer) -> Song:
        piece = performer()
        notes, seconds = piece.notes(self._pedal), len(piece.sound) / self.rate
        if not (notes["onset"] < seconds).any():
            raise JaxslotsError(f"{piece.name}: it has no notes")
        if not piece.sound.any():
            raise JaxslotsError(f"{piece.name}: it makes no sound")
        if self._canonical:
            notes = notes.copy()
            notes["velocity"][notes["velocity"] == 0] = _USUAL_VELOCITY
            piece = dataclasses.replace(piece, canonical=self._play(notes, seconds))
        return piece.as_song(self.rate)


class RecordedPianoBuilder(PianoBuilder):
    """Recordings with files of their notes."""

    def __init__(
        self,
        data_dir: files.PathLike,
        split: str,
        rate: int,
        pieces: Mapping[Path, Sequence[Path]],
        canonical: str,
        pedal: bool,
    ) -> None:
        """`pieces` are the split's recordings, each with the files that label it."""
        self._pieces = pieces
        self.interpreted = [file for audio, labels in pieces.items() for file in (audio, *labels)]
        content = [
            (audio.stem, *map(sources.quick_digest, (audio, *its)), *(file.suffix for file in its))
            for audio, its in pieces.items()
        ]
        super().__init__(data_dir, split, rate, {"pieces": content}, Canonical.named(canonical), pedal)

    def labels(self, paths: Sequence[Path]) -> Labels:
        """The notes in one recording's files."""
        return midi_labels(paths[0])

    def check(self, piece: Performance, paths: Sequence[Path]) -> None:
        """May warn of labels that do not fit their recording."""

    def performers(self) -> list[Performer]:
        return [functools.partial(self._read, audio) for audio in self._pieces]

    def _read(self, audio: Path) -> Performance:
        if not (paths := self._pieces[audio]):
            raise JaxslotsError(f"{audio}: {NO_LABELS}")
        labels = self.labels(paths)
        is_midi = paths[0].suffix.lower() in sources.MIDI_SUFFIXES
        presses = keyboard.presses(keyboard.on_one_piano(read_parts(paths[0]))) if is_midi else None
        piece = Performance(audio.stem, audio_io.read(audio).mono(self.rate), *labels, presses=presses)
        report.paired(f"{audio} with {', '.join(map(str, paths))} ({len(piece.notes(False))} notes)")
        self.check(piece, paths)
        return piece


def midi_labels(path: Path) -> tuple[NoteTable, NoteTable]:
    """A MIDI file's notes on one piano: with the pedal's offsets, and with the keys'."""
    part = keyboard.on_one_piano(read_parts(path))
    return keyboard.pedalled(part), part.keys


def with_labels(root: Path, suffixes: Sequence[str]) -> dict[Path, list[Path]]:
    """Each recording under a folder, with the files of its name beside it, in the order of `suffixes`."""
    named = {(file.parent, file.name.casefold()): file for file in sources.find(root, suffixes)}
    found = {}
    for audio in sorted(sources.one_of_each_name(sources.find_audio(root))):
        wanted = [(audio.parent, audio.stem.casefold() + suffix) for suffix in suffixes]
        found[audio] = [named[key] for key in wanted if key in named]
    return found
