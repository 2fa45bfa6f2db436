"""Cross-validates the diarizer's thresholds on the AMI excerpts of `real-talk`, by speaker group.

    python -m benchmarks.real_talk real-talk

Each group is scored with the thresholds that are best on the other groups. So is each excerpt cut to the stretches in
which only its two main speakers talk, if they talk for ten seconds.
"""

import argparse
import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from jaxtyping import Float

import jaxslots
from jaxslots.data.speech.conversations import find_talks
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.io.turns import Turn
from jaxslots.metrics.diarization import error_seconds
from jaxslots.models.audioslots import diarization
from jaxslots.models.audioslots.speakers import turns_of

# No speaker is in two groups.
_GROUPS = ("trn00 trn01 trn02 trn03", "trn04", "trn05", "trn06 trn09", "trn07 trn08", "tst00 tst01")
_GRID = {
    "_SPEECH": (0.3, 0.5, 0.7),
    "_TWO": (0.15, 0.3, 0.5),
    "_SAME": (0.2, 0.3, 0.4),
    "_PAUSE": (8, 16, 24),
}


class Clip(NamedTuple):
    kind: str
    group: int
    evidence: diarization.Evidence
    turns: Sequence[Turn]


def hear(model: Any, folder: str) -> Iterator[Clip]:
    def evidence(sound: Float[np.ndarray, " samples"]) -> diarization.Evidence:
        with mock.patch.object(diarization, "diarize", wraps=diarization.diarize) as diarize:
            model.stems((sound, RATE))
        return diarize.call_args.args[0]

    for path, turns in find_talks(folder).items():
        group = next(number for number, names in enumerate(_GROUPS) if path.stem[-5:] in names)
        sound, names = audio_io.read(path).mono(RATE), sorted({turn.speaker for turn in turns})
        yield Clip("whole", group, evidence(sound), turns)
        talking = np.zeros((len(names), len(sound)), bool)
        for name, start, end in turns:
            talking[names.index(name), round(start * RATE) : round(end * RATE)] = True
        talking = talking[np.argsort(-talking.sum(1))]
        kept = ~talking[2:].any(0)
        if talking[:2, kept].any(0).sum() > 10 * RATE:
            yield Clip("two speakers", group, evidence(sound[kept]), turns_of(talking[:2, kept], 1 / RATE))


def errors(clips: Sequence[Clip]) -> Float[np.ndarray, "clips 2"]:
    """The seconds that are wrong, and those of speech."""
    found = (
        turns_of(diarization.diarize(clip.evidence, None)[1], diarization.STEP_SECONDS) for clip in clips
    )
    seconds = np.array([error_seconds(clip.turns, its) for clip, its in zip(clips, found, strict=True)])
    return np.c_[seconds[:, :3].sum(1), seconds[:, 3]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--model", default="speech")
    args = parser.parse_args()
    clips, tried = list(hear(jaxslots.load(args.model), args.folder)), []
    for values in itertools.product(*_GRID.values()):
        with mock.patch.dict(vars(diarization), zip(_GRID, values, strict=True)):
            tried.append(errors(clips))
    table, groups = np.array(tried), np.array([clip.group for clip in clips])
    held_out = [table[table[:, groups != group, 0].sum(1).argmin(), row] for row, group in enumerate(groups)]
    for name, seconds in (("shipped", errors(clips)), ("cross-validated", np.array(held_out))):
        for kind in ("whole", "two speakers"):
            chosen = np.array([clip.kind == kind for clip in clips])
            wrong, speech = seconds[chosen].sum(0)
            row = {"thresholds": name, "excerpts": kind, "count": int(chosen.sum())}
            print(json.dumps(row | {"diarization_error": round(wrong / speech, 3)}))


if __name__ == "__main__":
    main()
