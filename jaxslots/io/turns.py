"""Who speaks when, and its text in the RTTM format."""

import re
from collections.abc import Iterable
from typing import NamedTuple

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
