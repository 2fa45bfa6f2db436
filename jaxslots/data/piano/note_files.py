"""Reads a piano's notes from a text table, such as MAPS's .txt or a .tsv of Onsets and Frames."""

from pathlib import Path

import numpy as np

from jaxslots.errors import JaxslotsError
from jaxslots.io import label_tables
from jaxslots.io.label_tables import Column, Table
from jaxslots.music import keyboard, note_table
from jaxslots.music.names import parse_pitch
from jaxslots.music.note_table import NoteTable
from jaxslots.music.parts import MOST_SECONDS

_NOT_NOTES = "not a table of onset and offset in seconds, and MIDI pitch"


def read_notes(path: Path) -> NoteTable:
    """Columns go by the header, which may name a duration in place of the offset. With no header they are
    onset, offset, pitch and perhaps velocity. Without velocities, every note has 0.

    Raises JaxslotsError, with the line, for a row that is not a note.
    """
    table = label_tables.read(path)
    if not table.columns:
        raise JaxslotsError(f"{path}: {_NOT_NOTES} (it has no rows of numbers)")
    start, extent, pitch, velocity = _columns(table)
    onsets = start.values
    offsets = extent.values + onsets * (extent.role == "duration")
    pitches = np.array(
        [parse_pitch(cell) or its for cell, its in zip(pitch.cells, pitch.values, strict=True)]
    )
    velocities = velocity.values if velocity else np.zeros(len(onsets))
    if velocities.max() <= 1 and (velocities % 1).any():
        velocities = np.rint(127 * velocities)
    values = np.stack([onsets, offsets, pitches, velocities], 1)
    good = ((values >= 0) & (values <= (MOST_SECONDS, MOST_SECONDS, 127, 127))).all(1) & (pitches % 1 == 0)
    if velocity and not velocity.name and not velocity.cells[0]:  # Then the others have a cell too many.
        good = np.array(velocity.cells) == ""
    if not good.all():
        raise _bad_row(table, int(good.argmin()), "")
    if (backwards := offsets < onsets).any():
        advice = ", which ends before it starts; a header such as `onset,duration,pitch` names durations"
        raise _bad_row(table, int(backwards.argmax()), advice)
    return keyboard.piano_part(note_table.table(onsets, offsets, pitches, velocities)).keys


def _columns(table: Table) -> tuple[Column, Column, Column, Column | None]:
    """Onset, offset or duration, pitch and velocity. What the header does not name is taken in that order."""
    named = [
        table.named("start"),
        table.named("end") or table.named("duration"),
        table.named("pitch") or table.named("key"),
        table.named("velocity"),
    ]
    spare = [column for column in table.columns if not column.role]
    if len(spare) > 3 and spare[0].counts_rows and (spare[2].values % 1).any():
        spare.pop(0)
    start, extent, pitch = (column or (spare.pop(0) if spare else None) for column in named[:3])
    velocity = named[3] or (spare.pop(0) if spare and not spare[0].name else None)
    if not (start and extent and pitch) or any(not column.name for column in spare):
        raise _bad_row(table, 0, "; give it a header such as `onset,offset,pitch`")
    return start, extent, pitch, velocity


def _bad_row(table: Table, row: int, advice: str) -> JaxslotsError:
    cells = " ".join(column.cells[row] for column in table.columns).strip()
    return JaxslotsError(f"{table.path}: {_NOT_NOTES} (line {table.lines[row]} is {cells[:60]!r}{advice})")
