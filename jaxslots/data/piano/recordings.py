"""Recordings of a piano with files of their notes: a user's own, and MAESTRO."""

import collections
import json
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from jaxslots.data import midi_checks, pairing, report, sources
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.piano import note_files
from jaxslots.data.piano.performance import Performance
from jaxslots.data.piano.piano_builder import PianoBuilder
from jaxslots.data.splits import SPLITS, split_by_folder
from jaxslots.errors import JaxslotsError, parsing
from jaxslots.io import audio as audio_io
from jaxslots.io import files, text_tables
from jaxslots.music import keyboard
from jaxslots.music.note_table import NoteTable
from jaxslots.music.parts import read_parts

Labels = tuple[NoteTable | None, NoteTable | None]  # With the pedal's offsets, and with the keys'.

_COLUMNS = ("split", "audio_filename")  # Of MAESTRO's index.
_NO_LABELS = "there is no MIDI file of that name"


class RecordedPianoBuilder(PianoBuilder):
    """Recordings with files of their notes."""

    settings: ClassVar[tuple[str, ...]] = ("path", "canonical", "pedal")
    tolerance = 0.0  # If set, the seconds by which labels may be out of step with no warning.

    def pieces(self, split: str, data: Settings) -> dict[Path, list[Path]]:
        """The split's recordings, each with the files that label it."""
        raise NotImplementedError

    def find(self, split: str, data: Settings) -> Identity:
        self.items = list(self.pieces(split, data).items())
        self.interpreted = [file for audio, labels in self.items for file in (audio, *labels)]
        content = [
            (audio.stem, *map(sources.quick_digest, (audio, *its)), *(file.suffix for file in its))
            for audio, its in self.items
        ]
        return super().find(split, data) | {"pieces": content}

    def perform(self, item: tuple[Path, Sequence[Path]]) -> Performance:
        audio, paths = item
        if not paths:
            raise JaxslotsError(f"{audio}: {_NO_LABELS}")
        sound = audio_io.read(audio).mono(self.rate)
        if paths[0].suffix.lower() in sources.MIDI_SUFFIXES:
            piece = Performance.of_part(audio.stem, sound, keyboard.on_one_piano(read_parts(paths[0])))
        else:
            piece = Performance(audio.stem, sound, *read_labels(paths))
        report.paired(f"{audio} with {', '.join(map(str, paths))} ({len(piece.notes(False))} notes)")
        if self.tolerance:
            midi_checks.warn_if_out_of_step(paths[0], sound, self.rate, piece.notes(False), self.tolerance)
        return piece


def midi_labels(path: Path) -> tuple[NoteTable, NoteTable]:
    """The notes with the pedal's offsets, and with the keys'."""
    part = keyboard.on_one_piano(read_parts(path))
    return keyboard.pedalled(part), part.keys


def read_labels(paths: Sequence[Path]) -> Labels:
    """A MIDI file has both kinds of offsets, a .txt the pedal's, and a .tsv the keys'."""
    if paths and paths[0].suffix.lower() in sources.MIDI_SUFFIXES:
        return midi_labels(paths[0])
    tables = {path.suffix.lower(): note_files.read_notes(path) for path in paths}
    return tables.get(".txt"), tables.get(".tsv")


def with_labels(root: Path, suffixes: Sequence[str]) -> dict[Path, list[Path]]:
    """Each recording under a folder, with the files of its name beside it, in the order of `suffixes`."""
    found = sorted(sources.find(root, suffixes), key=lambda file: suffixes.index(file.suffix.lower()))
    named = collections.defaultdict(list)
    for file in found:
        named[file.parent, file.stem.casefold()].append(file)
    return {
        its: named[its.parent, its.stem.casefold()]
        for its in sorted(sources.find_audio(root, one_format=True))
    }


class OwnPiano(RecordedPianoBuilder):
    """Recordings, each with a MIDI file of the same name."""

    tolerance = 0.03
    settings = (*RecordedPianoBuilder.settings, "held_out")

    def pieces(self, split: str, data: Settings) -> dict[Path, list[Path]]:
        (root,) = sources.folders(data.path, (), "audio with MIDI")
        recordings = sorted(sources.find_audio(root, one_format=True))
        paired = pairing.pair(recordings, sources.find(root, sources.MIDI_SUFFIXES))
        found = {audio: pairing.first_of(audio, its) for audio, its in paired.items()}
        for audio in recordings:
            if not found[audio]:
                report.skip(f"{audio}: {_NO_LABELS}")
        if not (names := {audio: sources.name_under(root, audio) for audio in recordings if found[audio]}):
            raise JaxslotsError(f"data.path: {data.path} has no piece.wav with a piece.mid")
        splits = dict(zip(names, split_by_folder([*names.values()], data.held_out, self.unit), strict=True))
        # Those with no MIDI are never stored, but they are part of the training split's fingerprint.
        return {audio: labels for audio, labels in found.items() if splits.get(audio, "train") == split}


class Maestro(RecordedPianoBuilder):
    """MAESTRO, of any version. Its audio may have been converted to another format."""

    shard_size = 2

    def pieces(self, split: str, data: Settings) -> dict[Path, list[Path]]:
        (root,) = sources.folders(data.path, (), "MAESTRO")
        indexes = [its for its in sources.find(root, (".csv", ".json")) if its.name.startswith("maestro-v")]
        if not indexes:
            raise JaxslotsError(f"data.path: {data.path} has no index named like maestro-v3.0.0.csv")
        index = max(indexes, key=lambda file: (file.stem, file.suffix == ".csv"))
        listed = {
            (index.parent / name).with_suffix("") for name, its in _splits(index).items() if its == split
        }
        found = with_labels(index.parent, sources.MIDI_SUFFIXES)
        pieces = {audio: labels for audio, labels in found.items() if audio.with_suffix("") in listed}
        if missing := len(listed) - len(pieces):
            report.warn(f"{index}: {missing} of its {len(listed)} {split} recordings are missing")
        return pieces


def _splits(index: Path) -> dict[str, str]:
    """By the name of the audio file."""
    splits, is_table = {}, index.suffix.lower() == ".csv"
    for line, cells in text_tables.records(index, _COLUMNS) if is_table else _json(index):
        split, name = (cells[column].strip() for column in _COLUMNS)
        if split.casefold() in SPLITS and Path(name).name not in ("", ".."):
            splits[name.replace("\\", "/")] = split.casefold()
        elif split or name:
            report.skip(f"{index}, row {line}: it has {split!r} for a split and {name!r} for a file")
    return splits


def _json(index: Path) -> list[tuple[int, dict[str, str]]]:
    with parsing(f"{index}: not a table with the columns split and audio_filename"):
        table = json.loads(files.read_text(index))
        if isinstance(table, dict):  # Version 3 stores columns.
            table = [{name: table[name][row] for name in _COLUMNS} for row in table["audio_filename"]]
        return list(enumerate({name: str(row[name]) for name in _COLUMNS} for row in table))
