"""`jaxslots notes`."""

from argparse import Namespace
from pathlib import Path

from jaxslots import api
from jaxslots.cli import corpus, destination, methods
from jaxslots.io.encoder import Encoding
from jaxslots.io.source import Source
from jaxslots.music.names import pitch_name


def run(args: Namespace) -> int:
    """Writes a folder of notes for each recording, and returns the exit status."""
    output, encoding = destination.parse(args.output), Encoding(args.format, args.bits)
    decompose = methods.bind(api.load(args.model), args.model, "decompose")

    def compute(source: Source) -> corpus.Write:
        result = decompose(source)

        def write(folder: Path) -> str:
            folder.mkdir()
            with corpus.DRAWING:
                result.write(folder, encoding, f"the notes of {source.name}")
            return (
                ", ".join(f"{its.instrument} {pitch_name(its.pitch)}" for its in result.notes) or "no notes"
            )

        return write

    return corpus.run(args, output, ["/notes.json", "/*"], compute)
