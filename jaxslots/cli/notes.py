"""`jaxslots notes`: many recordings, each to a folder of its own."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from jaxslots import api
from jaxslots.cli.main import report
from jaxslots.errors import JaxslotsError
from jaxslots.models.musicslots.inference import ChordModel, is_result
from jaxslots.music.names import pitch_name


def run(recordings: Sequence[str], output: Path, model_name: str) -> int:
    """A recording that fails is named, and the rest go on. Returns the exit status."""
    if output.exists() and not output.is_dir():
        raise JaxslotsError(f"{output} is a file; --output takes a folder")
    model = api.load(model_name)
    if not isinstance(model, ChordModel):
        raise JaxslotsError(
            f"{model_name} has no slots to take a chord apart with: its task is {model.task.name}"
        )
    inputs = [Path(recording) for recording in recordings]
    status = 0
    for path, folder in zip(inputs, _folders(inputs, output), strict=True):
        try:
            result = model.decompose(path)
            result.save(folder)
        except (JaxslotsError, OSError) as error:
            report(error)
            status = 1
            continue
        except MemoryError:
            report(JaxslotsError(f"{path}: too long to hold in memory; cut the chord out of it"))
            status = 1
            continue
        names = ", ".join(f"{note.instrument} {pitch_name(note.pitch)}" for note in result.notes)
        print(f"{folder}: {names or 'no notes'}".encode(errors="replace").decode())
    return status


def _folders(inputs: Sequence[Path], output: Path) -> list[Path]:
    """Named after the inputs, and numbered where two share a name or where a result would replace an input."""
    holds_input = {path.resolve().parent for path in inputs if is_result(path.resolve().name)}
    folders: dict[str, Path] = {}
    for path in inputs:
        stem = path.stem if path.stem.strip(". ") else "audio"
        for name in itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2))):
            folder = output / name
            if (
                name.casefold() not in folders
                and folder.resolve() not in holds_input
                and not folder.is_file()
            ):
                folders[name.casefold()] = folder
                break
    return list(folders.values())
