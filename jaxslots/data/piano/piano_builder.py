"""The base of the piano data sets, which pairs each performance with the canonical piano's."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxslots.data import midi_checks, report, sources
from jaxslots.data.piano import note_files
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

Labels = tuple[NoteTable | None, NoteTable | None]  # With the pedal's offsets, and with the keys'.

NO_LABELS = "there is no MIDI file of that name"

_USUAL_VELOCITY = 64


class PianoBuilder(SongBuilder):
    """A split of performances, each stored as `Performance.as_song`. A subclass gives `perform` for `read`."""

    unit = "piece"
    perform: Callable[[Any], Performance]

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

    def makers(self) -> Sequence[Maker]:
        if self._canonical:
            self._play = self.held.enter_context(self._canonical.playing(self.rate))
        return super().makers()

    def read(self, item: Any) -> Song:
        piece = self.perform(item)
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

    tolerance = (
        0.0  # If it is set, labels that are more seconds out of step with their recording get a warning.
    )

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
        self.items = list(pieces.items())
        self.interpreted = [file for audio, labels in pieces.items() for file in (audio, *labels)]
        content = [
            (audio.stem, *map(sources.quick_digest, (audio, *its)), *(file.suffix for file in its))
            for audio, its in pieces.items()
        ]
        super().__init__(data_dir, split, rate, {"pieces": content}, Canonical.named(canonical), pedal)

    def perform(self, item: tuple[Path, Sequence[Path]]) -> Performance:
        audio, paths = item
        if not paths:
            raise JaxslotsError(f"{audio}: {NO_LABELS}")
        sound = audio_io.read(audio).mono(self.rate)
        if paths[0].suffix.lower() in sources.MIDI_SUFFIXES:
            piece = Performance.of_part(audio.stem, sound, keyboard.on_one_piano(read_parts(paths[0])))
        else:
            piece = Performance(audio.stem, sound, *read_labels(paths))
        report.paired(f"{audio} with {', '.join(map(str, paths))} ({len(piece.notes(False))} notes)")
        if self.tolerance:
            midi_checks.warn_if_out_of_step(paths[0], sound, self.rate, piece.notes(False), self.tolerance)
        return piece


def read_labels(paths: Sequence[Path]) -> Labels:
    """A MIDI file has both kinds of offsets, a .txt the pedal's, and a .tsv the keys'."""
    if paths and paths[0].suffix.lower() in sources.MIDI_SUFFIXES:
        part = keyboard.on_one_piano(read_parts(paths[0]))
        return keyboard.pedalled(part), part.keys
    tables = {path.suffix.lower(): note_files.read_notes(path) for path in paths}
    return tables.get(".txt"), tables.get(".tsv")


def with_labels(root: Path, suffixes: Sequence[str]) -> dict[Path, list[Path]]:
    """Each recording under a folder, with the files of its name beside it, in the order of `suffixes`."""
    named = {(file.parent, file.name.casefold()): file for file in sources.find(root, suffixes)}
    return {
        audio: [
            named[key]
            for suffix in suffixes
            if (key := (audio.parent, audio.stem.casefold() + suffix)) in named
        ]
        for audio in sorted(sources.find_audio(root, one_format=True))
    }
