"""`jaxslots notes`: many recordings, each to a folder of its own."""

from collections.abc import Sequence
from pathlib import Path

from jaxslots import api
from jaxslots.cli import batch
from jaxslots.errors import JaxslotsError
from jaxslots.models.musicslots.inference import ChordModel, is_result
from jaxslots.music.names import pitch_name


def run(recordings: Sequence[str], output: Path, model_name: str) -> int:
    batch.check_output(output)
    model = api.load(model_name)
    if not isinstance(model, ChordModel):
        raise JaxslotsError(
            f"{model_name} has no slots to take a chord apart with: its task is {model.config.task}"
        )
    inputs = batch.recordings(recordings, output)
    holds_input = {path.resolve().parent for path in inputs if is_result(path.resolve().name)}

    def is_free(name: str) -> bool:
        return (output / name).resolve() not in holds_input and not (output / name).is_file()

    def work(path: Path, name: str) -> str:
        result = model.decompose(path)
        result.save(output / name)
        notes = ", ".join(f"{note.instrument} {pitch_name(note.pitch)}" for note in result.notes)
        return f"{output / name}: {notes or 'no notes'}"

    return batch.for_each(inputs, batch.names(inputs, is_free), work)
