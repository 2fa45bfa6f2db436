"""`jaxslots transcribe`, and the options that `separate` shares with it. It replaces only its own earlier result."""

import collections
from argparse import Namespace
from collections.abc import Callable
from io import BytesIO
from pathlib import Path

from jaxslots import api, files
from jaxslots.audio.stems import Stems
from jaxslots.cli import batch
from jaxslots.errors import JaxslotsError
from jaxslots.models.jointist.inference import BandModel
from jaxslots.music import midi_writer
from jaxslots.music.instruments import parse_classes
from jaxslots.training.task import Model


def transcribe(args: Namespace) -> int:
    midi_writer.check_tempo(args.tempo)
    batch.check_output(output := files.local(args.output))
    inputs, (model, choose) = [Path(name) for name in args.audio], _prepare(args, api.load(args.model), "T")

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


def separator(args: Namespace, model: Model) -> Callable[[Path], Stems]:
    band, choose = _prepare(args, model, "S")
    return lambda path: band.stems(path, band.require("S", choose(path)))


def _prepare(
    args: Namespace, loaded: Model, module: str
) -> tuple[BandModel, Callable[[Path], str | list[str] | None]]:
    """The model, and a function that names a recording's instruments."""
    if args.instruments is not None and args.recognizer is not None:
        raise JaxslotsError("give --instruments or --recognizer, not both")
    if args.instruments is not None and not parse_classes(args.instruments):
        raise JaxslotsError("--instruments names none; write it like --instruments bass,drums")
    (model := _as_band(loaded, args.model)).require(module, () if args.recognizer else args.instruments)
    if not args.recognizer:
        return model, lambda path: args.instruments
    (recognizer := _as_band(api.load(args.recognizer), args.recognizer)).require("R")
    return model, lambda path: list(recognizer.recognize(path))


def _as_band(model: Model, name: str) -> BandModel:
    if not isinstance(model, BandModel):
        raise JaxslotsError(f"{name} is not a model of instruments: its task is {model.task.name}")
    return model


def _absent_or_ours(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return midi_writer.SIGNATURE.encode() in file.read(256)
    except OSError as error:
        return not isinstance(error, IsADirectoryError | PermissionError) or not path.exists()
