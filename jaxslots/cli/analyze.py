"""`jaxslots analyze`. It replaces only its own earlier result."""

from argparse import Namespace
from pathlib import Path

from jaxslots import api, files
from jaxslots.cli import batch, corpus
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
        # Looked for before the JSON file, which another process may be about to write, and then writes before them.
        present = [path for path in others if path.exists()]
        if (summary := output / f"{name}.json").exists():
            return files.is_signed(summary, SIGNATURE) and not any(path.is_dir() for path in present)
        return not present

    def is_done(name: str) -> bool:
        """The picture is written last."""
        return (output / f"{name}.{_PICTURE}").exists()

    def work(path: Path, name: str) -> str:
        result = model.analyze(path)
        picture = corpus.png(result)
        result.save(output / f"{name}.json")
        for kind, text in result.labs().items():
            files.write_bytes(output / f"{name}.{kind}.lab", text.encode())
        files.write_bytes(output / f"{name}.{_PICTURE}", picture)
        return f"{output / name}.json: {result.summary()}"

    return corpus.run(args, inputs, is_free, is_done, work)
