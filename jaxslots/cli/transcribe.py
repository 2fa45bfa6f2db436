"""`jaxslots transcribe`."""

import collections
import functools
import importlib
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from jaxslots import api
from jaxslots.audio.source import Source
from jaxslots.audio.tuning import check_tuning, tuning_remark
from jaxslots.cli import corpus
from jaxslots.cli.recording_arguments import refuse
from jaxslots.cli.results import Destination, Outputs
from jaxslots.models.piano.inference import PianoModel
from jaxslots.music import midi_writer
from jaxslots.music.transcription import Transcription


def run(args: Namespace) -> int:
    """Writes a MIDI file and a picture for each recording, and returns the exit status."""
    midi_writer.check_tempo(args.tempo)
    check_tuning(args.tuning)
    destination, transcribe = Destination.parse(args.output, (".mid", ".midi")), _transcriber(args)
    tracker: Any = api.load("analysis") if args.beats else None
    ending, draws = destination.ending or ".mid", args.png and not destination.ending

    def compute(source: Source) -> corpus.Result:
        with ThreadPoolExecutor(1) as aside:
            if draws:  # Matplotlib takes a second, which decoding leaves a core for.
                aside.submit(importlib.import_module, "jaxslots.music.figures")
            result = transcribe(source)
        beats = tracker.analyze(source, tuning=args.tuning) if tracker else None

        def write(base: Path) -> None:
            result.save(f"{base}{ending}", args.tempo, beats=beats, bends=bool(args.bends))
            if draws:
                picture = corpus.png(result, metadata={"Software": midi_writer.SIGNATURE})
                Path(f"{base}.png").write_bytes(picture)

        counts = collections.Counter(note.instrument for note in result.notes)
        summary = ", ".join(f"{instrument} {counts[instrument]}" for instrument in result.instruments)
        return corpus.Result((summary or "no notes") + tuning_remark(result.tuning), write)

    return corpus.run(args, destination, Outputs([ending, ".png"] if draws else [ending]), compute)


def _transcriber(args: Namespace) -> Callable[[Source], Transcription]:
    if args.dictionary is not None:
        refuse(args, "--dictionary", "model", "instruments", "recognizer", "offsets", "tuning", "bends")
        return api.load_dictionary(args.dictionary).transcribe
    args.model = "band" if args.model is None else args.model
    model: Any = api.load(args.model)
    if model.config.task in ("piano", "demix"):
        refuse(args, f"{args.model} transcribes only a piano, and", "instruments", "recognizer", "bends")
    if isinstance(model, PianoModel):
        return functools.partial(model.transcribe, offsets=args.offsets or "pedal", tuning=args.tuning)
    refuse(args, args.model, "offsets")
    if model.config.task == "vocals":
        refuse(args, f"{args.model} transcribes only a voice, and", "instruments", "recognizer")
        return functools.partial(model.transcribe, tuning=args.tuning)
    if model.config.task == "demix":
        refuse(args, args.model, "tuning")
        return model.transcribe
    from jaxslots.cli import band

    return band.transcriber(args, model)
