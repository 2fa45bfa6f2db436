"""Who speaks when, and its text in the RTTM format."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxslots.errors import JaxslotsError
from jaxslots.io import files

RTTM_FILE = "speakers.rttm"


class Turn(NamedTuple):
    """A stretch in which one person talks. `speaker` is the name of their stem, and times are in seconds."""

    speaker: str
    start: float
    end: float


def rttm(turns: Iterable[Turn], recording: str) -> bytes:
    """A line for each turn. Its fields are separated by spaces, so those in the recording's name become underscores."""
    name = re.sub(r"\s", "_", recording) or "recording"
    lines = (
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> {speaker} <NA> <NA>\n"
        for speaker, start, end in turns
    )
    return "".join(lines).encode(errors="replace")


def read_rttm(path: Path) -> list[Turn]:
    """The turns in a file. Its other kinds of line are passed over."""
    turns = []
    for number, fields in enumerate(map(str.split, files.read_text(path).splitlines()), 1):
        if fields[:1] != ["SPEAKER"]:
            continue
        try:
            turn = Turn(fields[7], float(fields[3]), float(fields[3]) + float(fields[4]))
        except (IndexError, ValueError):
            turn = None
        if turn is None or not 0 <= turn.start <= turn.end < math.inf:
            raise JaxslotsError(f"{path}, line {number}: a turn needs a start, a duration and a speaker")
        turns.append(turn)
    return turns
