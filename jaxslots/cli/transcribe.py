"""`jaxslots transcribe`. It replaces only its own earlier result."""

import collections
import functools
import importlib
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from jaxslots import api, files
from jaxslots.cli import batch, corpus
from jaxslots.errors import JaxslotsError
from jaxslots.models.piano.inference import PianoModel
from jaxslots.music import midi_writer
from jaxslots.music.transcription import Transcription


def run(args: Namespace) -> int:
    midi_writer.check_tempo(args.tempo)
    batch.check_output(output := files.local(args.output))
    inputs, transcribe = batch.recordings(args.audio, output), _transcriber(args)
    tracker: Any = api.load("analysis") if args.beats else None

    def is_free(name: str) -> bool:
        paths = (output / f"{name}.{suffix}" for suffix in ("mid", "png"))
        return all(not path.exists() or files.is_signed(path, midi_writer.SIGNATURE) for path in paths)

    def is_done(name: str) -> bool:
        return (output / f"{name}.mid").exists() and (not args.png or (output / f"{name}.png").exists())

    def work(path: Path, name: str) -> str:
        if tracker and path.is_fifo():
            raise JaxslotsError("a pipe can be read only once, and --beats needs it twice; save it as a file")
        with ThreadPoolExecutor(1) as aside:
            if args.png:  # Matplotlib takes a second, which decoding leaves a core for.
                aside.submit(importlib.import_module, "jaxslots.music.piano_roll")
            result = transcribe(path)
        picture = corpus.png(result, metadata={"Software": midi_writer.SIGNATURE}) if args.png else None
        result.save(output / f"{name}.mid", args.tempo, beats=tracker.analyze(path) if tracker else None)
        if picture is not None:
            files.write_bytes(output / f"{name}.png", picture)
        counts = collections.Counter(note.instrument for note in result.notes)
        return f"{output / name}.mid: " + (
            ", ".join(f"{i} {counts[i]}" for i in result.instruments) or "no notes"
        )

    return corpus.run(args, inputs, is_free, is_done, work)


def _transcriber(args: Namespace) -> Callable[[Path], Transcription]:
    def refuse(subject: str, *options: str) -> None:
        for option in options:
            if getattr(args, option) is not None:
                raise JaxslotsError(f"{subject} takes no --{option}")

    if args.dictionary is not None:
        refuse("--dictionary", "model", "instruments", "recognizer", "offsets")
        return api.load_dictionary(args.dictionary).transcribe
    args.model = "band" if args.model is None else args.model
    model: Any = api.load(args.model)
    if model.config.task in ("piano", "demix"):
        refuse(f"{args.model} hears only a piano, and", "instruments", "recognizer")
    if isinstance(model, PianoModel):
        return functools.partial(model.transcribe, offsets=args.offsets or "pedal")
    refuse(args.model, "offsets")
    if model.config.task == "demix":
        return model.transcribe
    from jaxslots.cli import band

    return band.transcriber(args, model)
