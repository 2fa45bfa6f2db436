"""Reads labelled spans, such as chords or keys, from a table of starts with ends, durations or neither."""

import itertools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.data.label_tables import Column, Table
from jaxslots.music.annotations import Span

Times = Float[np.ndarray, " rows"]

_TOUCHING_SECONDS = 0.05


class _Layout(NamedTuple):
    """One way to read a table's times."""

    start: Column
    extent: Column
    is_duration: bool

    @property
    def ends(self) -> Times:
        return self.extent.values + self.start.values * self.is_duration

    @property
    def gaps(self) -> Times:
        """From the end of each span to the start of the next."""
        order = np.argsort(self.start.values, kind="stable")
        return self.start.values[order][1:] - self.ends[order][:-1]

    @property
    def is_possible(self) -> bool:
        lengths = self.ends - self.start.values
        return bool(np.mean(lengths > 0) > 0.5 and np.mean(lengths < -_TOUCHING_SECONDS) < 0.1)

    @property
    def touching(self) -> float:
        """The share of spans that end where the next one starts."""
        return float(np.mean(np.abs(self.gaps) < _TOUCHING_SECONDS)) if len(self.gaps) else 0.0

    @property
    def overlaps(self) -> bool:
        return bool(len(self.gaps) and np.mean(self.gaps < -_TOUCHING_SECONDS) > 0.25)


def read(table: Table, labels: Column, parse: Callable[[str], str]) -> tuple[Span, ...]:
    """The spans, in order. With starts alone, each lasts until the next, and the last for ever.

    `parse` turns a cell into a label, or raises ValueError. A row with no label gives no span.
    Raises JaxslotsError for a bad line, or if what the columns hold cannot be told.
    """
    starts, ends = times(table, labels)
    spans = []
    for row, cell in enumerate(labels.cells):
        try:
            spans += [Span(float(starts[row]), float(ends[row]), parse(cell))] if cell else []
        except ValueError as error:
            raise table.error(str(error), row) from error
    return tuple(sorted(span for span in spans if span.end > span.start))


def times(table: Table, labels: Column) -> tuple[Times, Times]:
    """The start and the end of each row."""
    start, end, duration = (table.named(role) for role in ("start", "end", "duration"))
    unnamed = [
        column
        for column in table.columns
        if column is not labels and column.is_numeric and column.role in ("", "label", "start")
    ]
    if not start and not unnamed:
        if labels.role == "key" and len(table.lines) == 1 and not (end or duration):
            return np.zeros(1), np.full(1, math.inf)
        raise table.error("it has no column of starts in seconds")
    if len(unnamed) > 3 and all(cell.isdecimal() for column in unnamed for cell in column.cells):
        raise table.error("its times seem to have decimal commas; separate the cells by semicolons or tabs")
    layout: _Layout | None
    if extent := end or duration:
        layout = _Layout(start or _likeliest_start(unnamed), extent, extent is duration)
    else:
        layout = _infer(table, start, unnamed)
    # Audacity's point labels end where they start.
    if layout is None or np.array_equal(layout.ends, layout.start.values):
        start = layout.start if layout else start or _likeliest_start(unnamed)
        starts = table.times(start, "a start")
        _check_are_starts(table, start)
        following = np.r_[np.unique(starts[[bool(cell) for cell in labels.cells]]), math.inf]
        return starts, following[np.searchsorted(following, starts, "right")]
    expected = "a start and a duration" if layout.is_duration else "a start and an end"
    starts, ends = table.times(layout.start, expected), layout.ends
    table.times(layout.extent, expected)
    for row in np.flatnonzero(ends < starts - _TOUCHING_SECONDS)[:1].tolist():
        raise table.error(f"it ends at {ends[row]:g} s, before its start at {starts[row]:g} s", row)
    return starts, ends


def _check_are_starts(table: Table, column: Column) -> None:
    """A lone column of numbers may also hold durations, or bars."""
    if len(column.cells) < 4:
        return
    sample = ", ".join(column.cells[:4])
    if len(set(column.cells)) <= 0.75 * len(column.cells):
        raise table.error(f"its times ({sample}, ...) repeat, so they are not starts")
    bars = column.counts_rows or all(re.fullmatch(r"\d+[.,][1-4]", cell) for cell in column.cells)
    if bars and not column.role and column.values[0] in (1, 1.1):
        raise table.error(
            f"{sample}, ... may be bars or seconds; if they are seconds, give it a header such as `start,label`"
        )


def _likeliest_start(columns: list[Column]) -> Column:
    return min(columns, key=lambda column: column.counts_rows)


def _infer(table: Table, start: Column | None, columns: list[Column]) -> _Layout | None:
    """The layout whose spans follow each other, or else the usual one of .lab files. None is starts alone."""
    if len(columns) > 2 and columns[0].counts_rows and columns[0] is not start and len(table.lines) > 2:
        indexed = _Layout(columns[0], columns[1], False)
        columns = columns[1:] if indexed.touching < 1 or not indexed.is_possible else columns
    if len(columns) == 1:
        return None
    layouts = [
        _Layout(first, second, is_duration)
        for is_duration in (False, True)
        for first, second in itertools.permutations(columns, 2)
        if start in (None, first)
    ]
    usual = layouts[0]
    if np.isnan(usual.ends).any() or np.array_equal(usual.ends, usual.start.values):
        return usual
    best = max(layouts, key=lambda layout: layout.touching * layout.is_possible)
    if best.is_possible and best.touching >= 0.5:
        return best
    if usual.is_possible and not usual.overlaps:
        return usual
    if len(columns) == 2 and columns[0].counts_rows and not start:
        return None
    if start and not any(layout.is_possible and not layout.overlaps for layout in layouts):
        return None
    raise table.error(
        "its numbers are neither starts and ends nor starts and durations that follow each other; "
        "give it a header, such as `start,end,label` or `start,duration,label`"
    )
