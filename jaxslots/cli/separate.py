"""`jaxslots separate`."""

import functools
import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from jaxslots import api
from jaxslots.audio.tuning import check_tuning, tuning_remark
from jaxslots.cli import corpus
from jaxslots.cli.recording_arguments import refuse
from jaxslots.cli.results import Destination, Outputs
from jaxslots.errors import JaxslotsError
from jaxslots.inference import stems
from jaxslots.io import turns
from jaxslots.io.encoder import Encoding
from jaxslots.io.source import Source
from jaxslots.models.audioslots.inference import SPEAKERS, SpeechModel
from jaxslots.models.vocals.inference import VocalsModel
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.stem_groups import GROUPS, PRESETS, parse_stems

_REMAINDERS = (stems.RESIDUAL, *(preset.remainder for preset in PRESETS.values()))
_STEM_NAMES = re.compile("|".join(map(re.escape, (*INSTRUMENTS, *GROUPS, *SPEAKERS, *_REMAINDERS))))


def run(args: Namespace) -> int:
    """Writes a folder of stems for each recording, and returns the exit status."""
    check_tuning(args.tuning)
    destination, encoding = Destination.parse(args.output), Encoding(args.format, args.bits)
    separate = _separator(args)

    def compute(source: Source) -> corpus.Result:
        separated = separate(source)

        def write(folder: Path) -> None:
            folder.mkdir()
            stems.write(separated, folder, encoding, f"the stems of {source.name}")
            if separated.turns is not None:
                (folder / turns.RTTM_FILE).write_bytes(turns.rttm(separated.turns, Path(source.name).stem))

        return corpus.Result(", ".join(separated.names) + tuning_remark(separated.tuning), write)

    named = (
        PRESETS[args.preset].names if args.preset else [*parse_stems(args.instruments or ()), stems.RESIDUAL]
    )
    expected = [f"/{name}.{args.format}" for name in (*named, *SPEAKERS[: args.speakers or 0])]
    return corpus.run(args, destination, Outputs(expected, _STEM_NAMES, args.format), compute)


def _separator(args: Namespace) -> Callable[[Source], stems.Stems]:
    if isinstance(model := api.load(args.model), VocalsModel):
        subject = f"{args.model} separates only a voice and its backing, and"
        refuse(args, subject, "instruments", "recognizer", "preset", "tuning", "speakers")
        return model.stems
    if not isinstance(model, SpeechModel):
        from jaxslots.cli import band

        if args.speakers is not None:
            raise JaxslotsError(f"{args.model} takes no --speakers; for talk, add --model speech")
        return band.separator(args, model)
    if args.instruments is not None or args.recognizer is not None:
        raise JaxslotsError(f"{args.model} separates voices, and takes no --instruments or --recognizer")
    if args.preset is not None:
        raise JaxslotsError(
            f"{args.model} separates speakers, and takes no --preset; for songs, leave out --model"
        )
    refuse(args, f"{args.model} separates speakers, and", "tuning")
    model.require_blind()
    model.check_speakers(args.speakers)
    return functools.partial(model.stems, speakers=args.speakers)
