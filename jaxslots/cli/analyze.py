"""`jaxslots analyze`. It replaces only its own earlier result."""

from argparse import Namespace
from io import BytesIO
from pathlib import Path

from jaxslots import api, files
from jaxslots.cli import batch
from jaxslots.errors import JaxslotsError
from jaxslots.models.analysis.inference import AnalysisModel
from jaxslots.music.analysis import SIGNATURE

_PICTURE, _LABS = "timeline.png", ("beats", "chords", "key")


def load(name: str) -> AnalysisModel:
    if not isinstance(model := api.load(name), AnalysisModel):
        raise JaxslotsError(
            f"{name} is not a model of beats, chords, key or tags: its task is {model.task.name}"
        )
    return model


def run(args: Namespace) -> int:
    batch.check_output(output := files.local(args.output))
    inputs, model = batch.recordings(args.audio, output), load(args.model)

    def is_free(name: str) -> bool:
        """A .lab file has no room for a signature, so the JSON file vouches for it."""
        others = [output / f"{name}.{suffix}" for suffix in (_PICTURE, *(f"{kind}.lab" for kind in _LABS))]
        if (summary := output / f"{name}.json").exists():
            return files.is_signed(summary, SIGNATURE) and not any(path.is_dir() for path in others)
        return not any(path.exists() for path in others)

    def work(path: Path, name: str) -> str:
        result, picture = model.analyze(path), BytesIO()
        result.figure().savefig(picture, format="png")
        result.save(output / f"{name}.json")
        files.write_bytes(output / f"{name}.{_PICTURE}", picture.getvalue())
        for kind, text in result.labs().items():
            files.write_bytes(output / f"{name}.{kind}.lab", text.encode())
        return f"{output / name}.json: {result.summary()}"

    return batch.for_each(inputs, batch.names(inputs, is_free), work)
