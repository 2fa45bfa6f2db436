"""`jaxslots separate`."""

from argparse import Namespace
from pathlib import Path

from jaxslots import api
from jaxslots.cli import corpus, destination, methods
from jaxslots.inference import separation, stems
from jaxslots.io import turns
from jaxslots.io.encoder import Encoding
from jaxslots.io.source import Source
from jaxslots.music.stem_groups import PRESETS, parse_stems
from jaxslots.music.tuning import tuning_remark


def run(args: Namespace) -> int:
    """Writes a folder of stems for each recording, and returns the exit status."""
    output, encoding = destination.parse(args.output), Encoding(args.format, args.bits)
    model = api.load(args.model)
    options = {"preset": args.preset, "speakers": args.speakers}
    separate = methods.bind_with_instruments(model, args.model, "stems", args, **options)
    of_instruments = methods.takes(model, "stems", "instruments")

    def compute(source: Source) -> corpus.Write:
        separated = separate(source)

        def write(folder: Path) -> str:
            folder.mkdir()
            peaks = stems.write(separated, folder, encoding, f"the stems of {source.name}")
            if separated.turns is not None:
                (folder / turns.RTTM_FILE).write_bytes(turns.rttm(separated.turns, Path(source.name).stem))
            return _summary(separated, peaks, args, of_instruments)

        return write

    names = [f"speaker_{args.speakers}"] if args.speakers else []
    if args.preset:
        names = PRESETS[args.preset].names
    elif of_instruments:
        names = [*parse_stems(args.instruments or ()), stems.RESIDUAL]
    elif methods.takes(model, "stems", "preset"):
        names = PRESETS["four"].names
    endings = [f"/{name}.{args.format}" for name in (*names, "*")]
    # Other instruments can join a folder later. A speaker of an earlier run would pass for one more person.
    return corpus.run(args, output, endings, compute, keeps_earlier=methods.takes(model, "stems", "preset"))


def _summary(separated: stems.Stems, peaks: dict[str, float], args: Namespace, of_instruments: bool) -> str:
    """The stems that sound, and a word on those that do not."""
    silent = separation.silent_files(peaks)
    parts = [
        ", ".join(Path(file).stem for file in peaks if file not in silent),
        separation.silence_remark(silent),
    ]
    if f"voice.{args.format}" in silent and of_instruments:
        parts.append("--model stems separates even a faint voice")
    if separated.turns is not None and args.speakers is None:
        parts.append("if the number of speakers is wrong, give --speakers")
    return "; ".join(filter(None, parts)) + tuning_remark(separated.tuning)
