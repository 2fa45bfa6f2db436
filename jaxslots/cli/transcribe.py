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
from jaxslots.audio.tuning import check_tuning, tuning_remark
from jaxslots.cli import corpus
from jaxslots.cli.recording_arguments import refuse
from jaxslots.cli.results import Destination, Outputs
from jaxslots.io.source import Source
from jaxslots.models.analysis.options import TEMPI
from jaxslots.models.piano.inference import PianoModel
from jaxslots.music import midi_writer, quantization
from jaxslots.music.analysis import Analysis
from jaxslots.music.note_selection import Selection
from jaxslots.music.tempo_map import TempoMap
from jaxslots.music.transcription import Transcription, check_threshold

_USUAL_TEMPO, _CSV = 120.0, ".csv"
_NEAR = 0.1  # Of a tempo.


def run(args: Namespace) -> int:
    """Writes a MIDI file and a picture for each recording, and returns the exit status."""
    tempo = _USUAL_TEMPO if args.tempo is None else args.tempo
    _check(args, tempo)
    selection = Selection(args.shortest, *args.pitch_range)
    destination, transcribe = Destination.parse(args.output, (".mid", ".midi", _CSV)), _transcriber(args)
    # Snapping to a tempo that nobody chose would ruin the rhythm.
    follows = args.beats or (args.quantize and args.tempo is None)
    tracker: Any = api.load("analysis") if follows else None
    ending, draws = destination.ending or ".mid", args.png and not destination.ending
    endings = [ending, _CSV] if args.csv and ending.lower() != _CSV else [ending]

    def compute(source: Source) -> corpus.Result:
        with ThreadPoolExecutor(1) as aside:
            if draws:  # Matplotlib takes a second, which decoding leaves a core for.
                aside.submit(importlib.import_module, "jaxslots.music.figures")
            result = transcribe(source).select(**vars(selection))
        beats = _analyze(tracker, source, args) if tracker else None

        def write(base: Path) -> None:
            options = {
                "beats": beats,
                "meter": args.meter,
                "quantize": args.quantize,
                "bends": bool(args.bends),
            }
            for its in endings:
                result.save(f"{base}{its}", tempo, **options)
            if draws:
                picture = corpus.png(result, metadata={"Software": midi_writer.SIGNATURE})
                Path(f"{base}.png").write_bytes(picture)

        counts = collections.Counter(note.instrument for note in result.notes)
        summary = ", ".join(f"{instrument} {counts[instrument]}" for instrument in result.instruments)
        return corpus.Result((summary or "no notes") + tuning_remark(result.tuning), write)

    return corpus.run(args, destination, Outputs([*endings, ".png"] if draws else endings), compute)


def _check(args: Namespace, tempo: float) -> None:
    """Raises for options that cannot work, before any model is loaded."""
    TempoMap.steady(tempo, args.meter)
    quantization.check_division(args.quantize)
    check_threshold(args.threshold)
    check_tuning(args.tuning)


def _analyze(tracker: Any, source: Source, args: Namespace) -> Analysis:
    """One `--tempo` may be given for many recordings, so it is a hint only for one at half or twice that tempo."""
    analyze = functools.partial(tracker.analyze, source, tuning=args.tuning, meter=args.meter)
    found = analyze()
    if not (args.tempo and found.tempo and TEMPI[0] <= args.tempo <= TEMPI[1]):
        return found
    is_off = any(abs(found.tempo * factor / args.tempo - 1) < _NEAR for factor in (0.5, 2))
    return analyze(tempo=args.tempo) if is_off else found


def _transcriber(args: Namespace) -> Callable[[Source], Transcription]:
    if args.dictionary is not None:
        refuse(args, "--dictionary", "model", "instruments", "recognizer", "offsets", "tuning", "bends")
        return functools.partial(api.load_dictionary(args.dictionary).transcribe, threshold=args.threshold)
    args.model = "band" if args.model is None else args.model
    model: Any = api.load(args.model)
    if model.config.task in ("piano", "demix"):
        refuse(args, f"{args.model} transcribes only a piano, and", "instruments", "recognizer", "bends")
    if isinstance(model, PianoModel):
        return functools.partial(
            model.transcribe, threshold=args.threshold, offsets=args.offsets or "pedal", tuning=args.tuning
        )
    refuse(args, args.model, "offsets")
    if model.config.task == "vocals":
        refuse(args, f"{args.model} transcribes only a voice, and", "instruments", "recognizer")
        return functools.partial(model.transcribe, threshold=args.threshold, tuning=args.tuning)
    if model.config.task == "demix":
        refuse(args, args.model, "tuning")
        return functools.partial(model.transcribe, threshold=args.threshold)
    from jaxslots.cli import band

    return band.transcriber(args, model)
