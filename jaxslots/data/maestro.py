"""MAESTRO, in its own splits."""

import csv
import json
from pathlib import Path

from jaxslots import files
from jaxslots.data import sources
from jaxslots.data.piano_builder import RecordedPianoBuilder, with_labels
from jaxslots.errors import JaxslotsError, first_line, warn_once


class Maestro(RecordedPianoBuilder):
    """MAESTRO, of any version. Its audio may have been converted to another format."""

    shard_size = 2

    def __init__(
        self, data_dir: files.PathLike, split: str, rate: int, *, path: str, canonical: str, pedal: bool
    ) -> None:
        root = sources.folders(path, (), "MAESTRO")[0]
        indexes = [
            file for file in sources.find(root, (".csv", ".json")) if file.name.startswith("maestro-v")
        ]
        if not indexes:
            raise JaxslotsError(f"data.path: {path} has no index named like maestro-v3.0.0.csv")
        index = max(indexes, key=lambda file: (file.stem, file.suffix == ".csv"))
        listed = {
            (index.parent / name).with_suffix("") for name, its in _splits(index).items() if its == split
        }
        found = with_labels(index.parent, sources.MIDI_SUFFIXES)
        pieces = {audio: labels for audio, labels in found.items() if audio.with_suffix("") in listed}
        if len(pieces) < len(listed):
            warn_once(
                f"{index}: {len(listed) - len(pieces)} of its {len(listed)} {split} recordings are missing"
            )
        super().__init__(data_dir, split, rate, pieces, canonical, pedal)


def _splits(index: Path) -> dict[str, str]:
    """By the name of the audio file."""
    text = files.read_text(index)
    try:
        rows = list(csv.DictReader(text.splitlines())) if index.suffix == ".csv" else json.loads(text)
        if isinstance(rows, dict):  # Version 3 stores columns.
            return {str(name): rows["split"][row] for row, name in rows["audio_filename"].items()}
        return {str(row["audio_filename"]): row["split"] for row in rows}
    except (ValueError, KeyError, TypeError, AttributeError, csv.Error) as error:
        raise JaxslotsError(
            f"{index}: not a table with the columns split and audio_filename ({first_line(error)})"
        ) from error
