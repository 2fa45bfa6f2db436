"""`jaxslots transcribe`."""

import collections
import importlib
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from jaxslots import api
from jaxslots.cli import corpus, destination, methods
from jaxslots.errors import JaxslotsError
from jaxslots.io.source import Source
from jaxslots.music import midi_writer, quantization
from jaxslots.music.analysis import Analysis
from jaxslots.music.note_selection import Selection
from jaxslots.music.tempo_map import TempoMap
from jaxslots.music.transcription import Transcription, check_threshold
from jaxslots.music.tuning import tuning_remark

_USUAL_TEMPO, _CSV = 120.0, ".csv"
_NEAR = 0.1  # Of a tempo.


def run(args: Namespace) -> int:
    """Writes a MIDI file and a picture for each recording, and returns the exit status."""
    tempo = _USUAL_TEMPO if args.tempo is None else args.tempo
    TempoMap.steady(tempo, args.meter)  # These raise for values that cannot work.
    quantization.check_division(args.quantize)
    check_threshold(args.threshold)
    selection = Selection(args.shortest, *args.pitch_range)
    output, transcribe = destination.parse(args.output, (".mid", ".midi", _CSV)), _transcriber(args)
    # Snapping to a tempo that nobody chose would ruin the rhythm.
    follows = args.beats or (args.quantize and args.tempo is None)
    hints = {"tuning": args.tuning, "meter": args.meter}
    analyze = methods.bind(api.load("analysis"), "analysis", "analyze", **hints) if follows else None
    ending, draws = output.ending or ".mid", args.png and not output.ending
    endings = [ending, _CSV] if args.csv and ending.lower() != _CSV else [ending]
    options = {"meter": args.meter, "quantize": args.quantize, "bends": args.bends}

    def compute(source: Source) -> corpus.Write:
        with ThreadPoolExecutor(1) as aside:
            if draws:  # Matplotlib takes a second, which decoding leaves a core for.
                aside.submit(importlib.import_module, "jaxslots.music.figures")
            result = transcribe(source).select(**vars(selection))
        beats = _beats(analyze, source, args.tempo) if analyze else None

        def write(base: Path) -> str:
            for its in endings:
                result.save(f"{base}{its}", tempo, beats=beats, **options)
            if draws:
                picture = corpus.png(result, metadata={"Software": midi_writer.SIGNATURE})
                Path(f"{base}.png").write_bytes(picture)
            counts = collections.Counter(note.instrument for note in result.notes)
            summary = ", ".join(f"{instrument} {counts[instrument]}" for instrument in result.instruments)
            return (summary or "no notes") + tuning_remark(result.tuning)

        return write

    return corpus.run(args, output, [*endings, ".png"] if draws else endings, compute)


def _beats(analyze: Callable[..., Analysis], source: Source, tempo: float | None) -> Analysis:
    """One `--tempo` may be given for many recordings, so it is a hint only for one at half or twice that tempo."""
    found = analyze(source)
    is_off = tempo and found.tempo and any(abs(found.tempo * by / tempo - 1) < _NEAR for by in (0.5, 2))
    return analyze(source, tempo=tempo) if is_off else found


def _transcriber(args: Namespace) -> Callable[[Source], Transcription]:
    if args.dictionary is not None and args.model is not None:
        raise JaxslotsError("--dictionary takes no --model")
    name = (args.model or "band") if args.dictionary is None else "--dictionary"
    model = api.load(name) if args.dictionary is None else api.load_dictionary(args.dictionary)
    options = {"threshold": args.threshold, "offsets": args.offsets}
    return methods.bind_with_instruments(model, name, "transcribe", args, **options)
