"""The options of `transcribe` and `separate` that choose a song's instruments."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from jaxslots import api
from jaxslots.audio.stems import Stems
from jaxslots.errors import JaxslotsError
from jaxslots.models.jointist.inference import BandModel
from jaxslots.music.instruments import parse_classes
from jaxslots.music.transcription import Transcription
from jaxslots.training.model import Model


def transcriber(args: Namespace, model: Model) -> Callable[[Path], Transcription]:
    band, choose = _prepare(args, model, "T")
    return lambda path: band.transcribe(path, instruments=choose(path))


def separator(args: Namespace, model: Model) -> Callable[[Path], Stems]:
    band, choose = _prepare(args, model, "S")
    return lambda path: band.stems(path, instruments=choose(path))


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

    def recognise(path: Path) -> list[str]:
        if path.is_fifo():
            raise JaxslotsError(
                "a pipe can be read only once, and --recognizer needs it twice; save it as a file"
            )
        return list(recognizer.recognize(path))

    return model, recognise


def _as_band(model: Model, name: str) -> BandModel:
    if not isinstance(model, BandModel):
        raise JaxslotsError(f"{name} is not a model of instruments: its task is {model.config.task}")
    return model
