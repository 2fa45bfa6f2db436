"""`jaxslots analyze`."""

from argparse import Namespace
from pathlib import Path

from jaxslots import api
from jaxslots.audio.tuning import check_tuning
from jaxslots.cli import corpus
from jaxslots.cli.results import Destination, Outputs
from jaxslots.errors import JaxslotsError
from jaxslots.io.source import Source
from jaxslots.models.analysis.inference import AnalysisModel
from jaxslots.models.analysis.options import Options

_PICTURE = ".timeline.png"
_LABS = {"downbeat": ".beats.lab", "chord": ".chords.lab", "key": ".key.lab"}  # By the head that gives it.


def load(name: str) -> AnalysisModel:
    """A model by name or path, which must be one of analysis."""
    if not isinstance(model := api.load(name), AnalysisModel):
        raise JaxslotsError(
            f"{name} is not a model of beats, chords, key or tags: its task is {model.config.task}"
        )
    return model


def run(args: Namespace) -> int:
    """Writes a JSON file, .lab files and a picture for each recording, and returns the exit status."""
    check_tuning(args.tuning)
    options = Options(args.tempo, args.meter, args.chords)
    destination, model = Destination.parse(args.output, (".json",)), load(args.model)
    endings = [destination.ending or ".json"]
    if not destination.ending:
        endings += [lab for head, lab in _LABS.items() if head in model.config.model.heads]
        endings += [_PICTURE] if args.png else []

    def compute(source: Source) -> corpus.Result:
        result = model.analyze(source, tuning=args.tuning, **vars(options))

        def write(base: Path) -> None:
            result.save(f"{base}{endings[0]}")
            for kind, text in result.labs().items():
                if f".{kind}.lab" in endings:
                    Path(f"{base}.{kind}.lab").write_bytes(text.encode())
            if _PICTURE in endings:
                Path(f"{base}{_PICTURE}").write_bytes(corpus.png(result))

        return corpus.Result(result.summary(), write)

    return corpus.run(args, destination, Outputs(endings), compute)
