"""`jaxslots analyze`. It replaces only its own earlier result."""

from argparse import Namespace
from pathlib import Path

from jaxslots import api, files
from jaxslots.cli import batch, corpus
from jaxslots.errors import JaxslotsError
from jaxslots.models.analysis.inference import AnalysisModel
from jaxslots.music.analysis import SIGNATURE

_PICTURE = "timeline.png"
_LABS = {"downbeat": "beats.lab", "chord": "chords.lab", "key": "key.lab"}  # By the head that gives it.


def load(name: str) -> AnalysisModel:
    if not isinstance(model := api.load(name), AnalysisModel):
        raise JaxslotsError(
            f"{name} is not a model of beats, chords, key or tags: its task is {model.config.task}"
        )
    return model


def run(args: Namespace) -> int:
    batch.check_output(output := files.local(args.output))
    inputs, model = batch.recordings(args.audio, output), load(args.model)

    def is_free(name: str) -> bool:
        """A .lab file has no room for a signature, so the JSON file vouches for it."""
        others = [output / f"{name}.{suffix}" for suffix in (_PICTURE, *_LABS.values())]
        # Looked for before the JSON file, which another process may be about to write, and then writes before them.
        present = [path for path in others if path.exists()]
        if (summary := output / f"{name}.json").exists():
            return files.is_signed(summary, SIGNATURE) and not any(path.is_dir() for path in present)
        return not present

    def is_done(name: str) -> bool:
        labs = [lab for head, lab in _LABS.items() if head in model.config.model.heads]
        suffixes = ["json", *labs, *([_PICTURE] if args.png else [])]
        return all((output / f"{name}.{suffix}").exists() for suffix in suffixes)

    def work(path: Path, name: str) -> str:
        result = model.analyze(path)
        picture = corpus.png(result) if args.png else None
        result.save(output / f"{name}.json")
        for kind, text in result.labs().items():
            files.write_bytes(output / f"{name}.{kind}.lab", text.encode())
        if picture is not None:
            files.write_bytes(output / f"{name}.{_PICTURE}", picture)
        return f"{output / name}.json: {result.summary()}"

    return corpus.run(args, inputs, is_free, is_done, work)
