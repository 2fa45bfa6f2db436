"""`jaxslots analyze`."""

from argparse import Namespace
from pathlib import Path

from jaxslots import api
from jaxslots.cli import corpus, destination, methods
from jaxslots.io.source import Source

_PICTURE = ".timeline.png"


def run(args: Namespace) -> int:
    """Writes a JSON file, .lab files and a picture for each recording, and returns the exit status."""
    output = destination.parse(args.output, (".json",))
    options = {option: getattr(args, option) for option in ("tuning", "tempo", "meter", "chords")}
    analyze = methods.bind(api.load(args.model), args.model, "analyze", **options)
    endings = [output.ending] if output.ending else [".json", ".*.lab", *[_PICTURE] * args.png]

    def compute(source: Source) -> corpus.Write:
        result = analyze(source)

        def write(base: Path) -> str:
            result.save(f"{base}{endings[0]}")
            for kind, text in ({} if output.ending else result.labs()).items():
                Path(f"{base}.{kind}.lab").write_bytes(text.encode())
            if _PICTURE in endings:
                Path(f"{base}{_PICTURE}").write_bytes(corpus.png(result))
            return result.summary()

        return write

    return corpus.run(args, output, endings, compute)
