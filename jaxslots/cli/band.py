"""The options of `transcribe` and `separate` that choose a song's instruments."""

from argparse import Namespace
from collections.abc import Callable

from jaxslots import api
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Model
from jaxslots.inference.stems import Stems
from jaxslots.io.source import Source
from jaxslots.models.jointist.inference import BandModel
from jaxslots.music.stem_groups import parse_stems
from jaxslots.music.transcription import Transcription


def transcriber(args: Namespace, model: Model) -> Callable[[Source], Transcription]:
    """A function from a recording to its notes, for the instruments that the options choose."""
    band, choose = _prepare(args, model, "T")
    return lambda source: band.transcribe(
        source, instruments=choose(source), tuning=args.tuning, threshold=args.threshold
    )


def separator(args: Namespace, model: Model) -> Callable[[Source], Stems]:
    """A function from a recording to its stems, for the instruments that the options choose."""
    if args.preset is not None:
        for option in ("instruments", "recognizer"):
            if getattr(args, option) is not None:
                raise JaxslotsError(f"give --preset or --{option}, not both")
        (band := _as_band(model, args.model)).require("S")
        return lambda source: band.stems(source, preset=args.preset, tuning=args.tuning)
    band, choose = _prepare(args, model, "S")
    return lambda source: band.stems(source, instruments=choose(source), tuning=args.tuning)


def _prepare(
    args: Namespace, loaded: Model, module: str
) -> tuple[BandModel, Callable[[Source], str | list[str] | None]]:
    """The model, and a function that names a recording's instruments."""
    if args.instruments is not None and args.recognizer is not None:
        raise JaxslotsError("give --instruments or --recognizer, not both")
    if args.instruments is not None and not parse_stems(args.instruments):
        raise JaxslotsError("--instruments names none; write it like --instruments bass,drums")
    model = _as_band(loaded, args.model)
    model.require(module, () if args.recognizer else args.instruments)
    if not args.recognizer:
        return model, lambda source: args.instruments
    recognizer = _as_band(api.load(args.recognizer), args.recognizer)
    recognizer.require("R")
    return model, lambda source: list(recognizer.recognize(source, tuning=args.tuning))


def _as_band(model: Model, name: str) -> BandModel:
    if not isinstance(model, BandModel):
        raise JaxslotsError(f"{name} is not a model of instruments: its task is {model.config.task}")
    return model
