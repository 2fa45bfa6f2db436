"""MAESTRO, in its own splits."""

import json
from pathlib import Path

from jaxslots.data import report, sources
from jaxslots.data.piano.piano_builder import RecordedPianoBuilder, with_labels
from jaxslots.data.splits import SPLITS
from jaxslots.errors import JaxslotsError, first_line
from jaxslots.io import files, text_tables

_COLUMNS = ("split", "audio_filename")


class Maestro(RecordedPianoBuilder):
    """MAESTRO, of any version. Its audio may have been converted to another format."""

    shard_size = 2

    def __init__(
        self, data_dir: files.PathLike, split: str, rate: int, *, path: str, canonical: str, pedal: bool
    ) -> None:
        (root,) = sources.folders(path, (), "MAESTRO")
        indexes = [its for its in sources.find(root, (".csv", ".json")) if its.name.startswith("maestro-v")]
        if not indexes:
            raise JaxslotsError(f"data.path: {path} has no index named like maestro-v3.0.0.csv")
        index = max(indexes, key=lambda file: (file.stem, file.suffix == ".csv"))
        listed = {
            (index.parent / name).with_suffix("") for name, its in _splits(index).items() if its == split
        }
        found = with_labels(index.parent, sources.MIDI_SUFFIXES)
        pieces = {audio: labels for audio, labels in found.items() if audio.with_suffix("") in listed}
        if missing := len(listed) - len(pieces):
            report.warn(f"{index}: {missing} of its {len(listed)} {split} recordings are missing")
        super().__init__(data_dir, split, rate, pieces, canonical, pedal)


def _splits(index: Path) -> dict[str, str]:
    """By the name of the audio file."""
    splits = {}
    for line, cells in (
        text_tables.records(index, _COLUMNS) if index.suffix.lower() == ".csv" else _json(index)
    ):
        split, name = (cells[column].strip() for column in _COLUMNS)
        if split.casefold() in SPLITS and Path(name).name not in ("", ".."):
            splits[name.replace("\\", "/")] = split.casefold()
        elif split or name:
            report.skip(f"{index}, row {line}: it has {split!r} for a split and {name!r} for a file")
    return splits


def _json(index: Path) -> list[tuple[int, dict[str, str]]]:
    try:
        table = json.loads(files.read_text(index))
        if isinstance(table, dict):  # Version 3 stores columns.
            table = [{name: table[name][row] for name in _COLUMNS} for row in table["audio_filename"]]
        return list(enumerate({name: str(row[name]) for name in _COLUMNS} for row in table))
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise JaxslotsError(
            f"{index}: not a table with the columns split and audio_filename ({first_line(error)})"
        ) from error
