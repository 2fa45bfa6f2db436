"""Moves notes, their bends and the pedal to the steps of a grid. A `division` is the steps in a whole note."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from jaxslots.errors import JaxslotsError
from jaxslots.music import note_table
from jaxslots.music.contours import Contour, by_note
from jaxslots.music.note_table import NoteTable
from jaxslots.music.tempo_map import WHOLE_NOTE, TempoMap

DIVISIONS = (4, 8, 12, 16, 24, 32, 48, 64)

_PRESS_DELAY = WHOLE_NOTE // 32  # In ticks.


def check_division(division: int | None) -> None:
    """Raises JaxslotsError unless it is None or one of DIVISIONS."""
    if division is not None and (division not in DIVISIONS or isinstance(division, float)):
        raise JaxslotsError(
            f"quantize takes a note value, such as 16 for sixteenths: one of {', '.join(map(str, DIVISIONS))}, "
            f"not {division!r}"
        )


def snap_notes(notes: NoteTable, grid: TempoMap, division: int) -> NoteTable:
    """Each note lasts a step at least. Those of one key that land on one step become one."""
    notes, starts = notes.copy(), _snap(notes["onset"], grid, division)
    stops = np.maximum(_snap(notes["offset"], grid, division), starts + grid.step(division))
    notes["onset"], notes["offset"] = grid.seconds(starts), grid.seconds(stops)
    return note_table.end_at_next_onset(note_table.merge_unisons(notes, 0))


def snap_contours(
    contours: Iterable[Contour], notes: NoteTable, grid: TempoMap, division: int
) -> list[Contour]:
    """Each moves as far as the onset of its note, which is among `notes` as they were played, in order."""
    shifts = grid.seconds(_snap(notes["onset"], grid, division)) - notes["onset"]
    return [its._replace(times=its.times + shifts[row]) for row, its in by_note(notes, contours).items()]


def snap_presses(presses: NoteTable, grid: TempoMap, division: int) -> NoteTable:
    """The pedal lifts on a step, and goes down just after one, so that it does not catch the notes that end there."""
    presses, delay = presses.copy(), min(_PRESS_DELAY, grid.step(division) // 2)
    presses["onset"] = grid.seconds(_snap(presses["onset"], grid, division) + delay)
    presses["offset"] = grid.seconds(_snap(presses["offset"], grid, division))
    return presses[presses["offset"] > presses["onset"]]


def _snap(seconds: Float[np.ndarray, " times"], grid: TempoMap, division: int) -> Int[np.ndarray, " times"]:
    step = grid.step(division)
    return step * np.rint(grid.ticks(seconds) / step).astype(int)
