"""`jaxslots transcribe` and `jaxslots separate`. They replace an earlier result of their own, and nothing else."""

import collections
import contextlib
from argparse import Namespace
from collections.abc import Callable
from io import BytesIO
from pathlib import Path

from jaxslots import api, files
from jaxslots.audio import io
from jaxslots.cli import batch
from jaxslots.errors import JaxslotsError
from jaxslots.models.jointist.inference import RESIDUAL, BandModel
from jaxslots.music import midi_writer
from jaxslots.music.instruments import INSTRUMENTS, parse_classes

_STEM_FILES = tuple(f"{name}.wav" for name in (*INSTRUMENTS, RESIDUAL))


def transcribe(args: Namespace) -> int:
    midi_writer.check_tempo(args.tempo)
    inputs, output, model, choose = _prepare(args, "T")

    def is_free(name: str) -> bool:
        return all(_absent_or_ours(output / f"{name}.{suffix}") for suffix in ("mid", "png"))

    def work(path: Path, name: str) -> str:
        result, picture = model.transcribe(path, instruments=choose(path)), BytesIO()
        result.figure().savefig(picture, format="png", metadata={"Software": midi_writer.SIGNATURE})
        result.save(output / f"{name}.mid", args.tempo)
        files.write_bytes(output / f"{name}.png", picture.getvalue())
        counts = collections.Counter(note.instrument for note in result.notes)
        return f"{output / name}.mid: " + (
            ", ".join(f"{i} {counts[i]}" for i in result.instruments) or "no notes"
        )

    return batch.for_each(inputs, batch.names(inputs, is_free), work)


def separate(args: Namespace) -> int:
    inputs, output, model, choose = _prepare(args, "S")
    holds_input = {path.resolve().parent for path in inputs if path.resolve().name.lower() in _STEM_FILES}

    def is_free(name: str) -> bool:
        folder = output / name
        ours = all(io.is_ours(folder / file) for file in _STEM_FILES if (folder / file).exists())
        return ours and not folder.is_file() and folder.resolve() not in holds_input

    def work(path: Path, name: str) -> str:
        folder, recording = output / name, io.read(path)
        sources, blocks = model.stem_blocks(recording, model.require("S", choose(path)))
        written = [f"{source}.wav" for source in sources]
        with files.staged_folder(folder) as staging, contextlib.ExitStack() as held:
            writers = [held.enter_context(io.wav_writer(staging / file, like=recording)) for file in written]
            for block in blocks:
                for write, samples in zip(writers, block, strict=True):
                    write(samples)
        for stale in {*_STEM_FILES} - {*written}:  # With them, the stems would not sum to the recording.
            (folder / stale).unlink(missing_ok=True)
        return f"{folder}: {', '.join(sources)}"

    return batch.for_each(inputs, batch.names(inputs, is_free), work)


def _prepare(
    args: Namespace, module: str
) -> tuple[list[Path], Path, BandModel, Callable[[Path], str | list[str] | None]]:
    """The inputs, the output, the model, and a function that names a recording's instruments."""
    batch.check_output(output := files.local(args.output))
    if args.instruments is not None and args.recognizer is not None:
        raise JaxslotsError("give --instruments or --recognizer, not both")
    if args.instruments is not None and not parse_classes(args.instruments):
        raise JaxslotsError("--instruments names none; write it like --instruments bass,drums")
    model, inputs = _load(args.model), [Path(recording) for recording in args.audio]
    model.require(module, () if args.recognizer else args.instruments)
    if not args.recognizer:
        return inputs, output, model, lambda path: args.instruments
    (recognizer := _load(args.recognizer)).require("R")
    return inputs, output, model, lambda path: list(recognizer.recognize(path))


def _load(name: str) -> BandModel:
    if not isinstance(model := api.load(name), BandModel):
        raise JaxslotsError(f"{name} is not a model of instruments: its task is {model.task.name}")
    return model


def _absent_or_ours(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return midi_writer.SIGNATURE.encode() in file.read(256)
    except OSError as error:
        return not isinstance(error, IsADirectoryError | PermissionError) or not path.exists()
