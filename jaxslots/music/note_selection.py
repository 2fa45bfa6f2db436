"""Leaves out the notes that are too short, too low or too high."""

import dataclasses
import math

from jaxslots.errors import JaxslotsError
from jaxslots.music.instruments import DRUMS
from jaxslots.music.names import parse_pitch
from jaxslots.music.note_table import NoteTable

Pitch = int | str  # A MIDI number, or a name such as "C#4".


@dataclasses.dataclass(frozen=True)
class Selection:
    """The limits are inclusive. Making one raises JaxslotsError for limits that cannot work."""

    shortest: float = 0.0  # In seconds.
    lowest: Pitch = 0
    highest: Pitch = 127

    def __post_init__(self) -> None:
        if not 0 <= self.shortest < math.inf:
            raise JaxslotsError(f"the shortest note must be 0 seconds or more, not {self.shortest:g}")
        if _number(self.lowest) > _number(self.highest):
            raise JaxslotsError(f"the lowest pitch, {self.lowest}, is above the highest, {self.highest}")

    def __call__(self, notes: NoteTable) -> NoteTable:
        """Drums all stay, since they have neither a pitch nor a length."""
        in_range = (notes["pitch"] >= _number(self.lowest)) & (notes["pitch"] <= _number(self.highest))
        is_long = notes["offset"] - notes["onset"] >= self.shortest - 1e-9
        return notes[(in_range & is_long) | (notes["instrument"] == DRUMS)]


def _number(pitch: Pitch) -> int:
    text = str(pitch).strip()
    number = int(text) if text.isdecimal() and len(text) < 4 else parse_pitch(text)
    if number is None or number > 127:
        raise JaxslotsError(
            f"{pitch!r} is no pitch; write a MIDI number from 0 to 127, or a name such as C#4"
        )
    return number
