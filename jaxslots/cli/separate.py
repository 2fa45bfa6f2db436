"""`jaxslots separate`. It replaces an earlier result of its own, and nothing else."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from jaxslots import api, files
from jaxslots.audio import io
from jaxslots.audio.stems import RESIDUAL, Stems, write
from jaxslots.cli import batch, corpus
from jaxslots.errors import JaxslotsError
from jaxslots.models.audioslots.inference import SPEAKERS, SpeechModel
from jaxslots.music.instruments import INSTRUMENTS

_STEM_FILES = tuple(f"{name}.wav" for name in (*INSTRUMENTS, *SPEAKERS, RESIDUAL))


def run(args: Namespace) -> int:
    batch.check_output(output := files.local(args.output))
    inputs, separate = batch.recordings(args.audio, output), _separator(args)
    holds_input = {path.resolve().parent for path in inputs if path.resolve().name.lower() in _STEM_FILES}

    def is_free(name: str) -> bool:
        folder = output / name
        ours = all(io.is_ours(folder / file) for file in _STEM_FILES if (folder / file).exists())
        return ours and not folder.is_file() and folder.resolve() not in holds_input

    def is_done(name: str) -> bool:
        """Every result has a residual, and a new folder appears with all of its stems."""
        return (output / name / f"{RESIDUAL}.wav").exists()

    def work(path: Path, name: str) -> str:
        folder, stems = output / name, separate(path)
        with files.staged_folder(folder) as staging:
            written = write(stems, staging)
        for stale in {*_STEM_FILES} - {*written}:  # With them, the stems would not sum to the recording.
            (folder / stale).unlink(missing_ok=True)
        return f"{folder}: {', '.join(stems.names)}"

    return corpus.run(args, inputs, is_free, is_done, work)


def _separator(args: Namespace) -> Callable[[Path], Stems]:
    if not isinstance(model := api.load(args.model), SpeechModel):
        from jaxslots.cli import band

        return band.separator(args, model)
    if args.instruments is not None or args.recognizer is not None:
        raise JaxslotsError(f"{args.model} separates voices, and takes no --instruments or --recognizer")
    model.require_blind()
    return model.stems
