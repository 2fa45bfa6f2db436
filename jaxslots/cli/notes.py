"""`jaxslots notes`."""

import re
from argparse import Namespace
from pathlib import Path

from jaxslots import api
from jaxslots.cli import corpus
from jaxslots.cli.results import Destination, Outputs
from jaxslots.errors import JaxslotsError
from jaxslots.io.encoder import Encoding
from jaxslots.io.source import Source
from jaxslots.models.musicslots.inference import NOTE_NAME, ChordModel
from jaxslots.music.names import pitch_name


def run(args: Namespace) -> int:
    """Writes a folder of notes for each recording, and returns the exit status."""
    destination, encoding = Destination.parse(args.output), Encoding(args.format, args.bits)
    model = api.load(args.model)
    if not isinstance(model, ChordModel):
        raise JaxslotsError(
            f"{args.model} has no slots to take a chord apart with: its task is {model.config.task}"
        )

    def compute(source: Source) -> corpus.Result:
        result = model.decompose(source)

        def write(folder: Path) -> None:
            folder.mkdir()
            result.write(folder, encoding, f"the notes of {source.name}")

        notes = ", ".join(f"{note.instrument} {pitch_name(note.pitch)}" for note in result.notes)
        return corpus.Result(notes or "no notes", write)

    # notes.json lists the notes, so one that is left from an earlier run would belong to nothing.
    outputs = Outputs(
        ["/notes.json", "/slots.png"], re.compile(NOTE_NAME), args.format, keeps_earlier_stems=False
    )
    return corpus.run(args, destination, outputs, compute)
