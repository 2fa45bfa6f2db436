"""Reads labelled spans, such as chords or keys, from a table of starts with ends, durations or neither."""

import itertools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.io.label_tables import Column, Table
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

    def shares(self) -> tuple[float, float]:
        """Of the spans, those that end where the next one starts, and those that run backwards or into the next."""
        order = np.argsort(self.start.values, kind="stable")
        starts, ends = self.start.values[order], self.ends[order]
        gaps = starts[1:] - ends[:-1]
        wrong = (ends < starts - _TOUCHING_SECONDS) | np.r_[gaps < -_TOUCHING_SECONDS, False]
        return (np.abs(gaps) < _TOUCHING_SECONDS).sum() / max(len(gaps), 1), wrong.mean()


def read(table: Table, labels: Column, parse: Callable[[str], str]) -> tuple[Span, ...]:
    """The spans, in order. With starts alone, each lasts until the next, and the last for ever.

    `parse` turns a cell into a label, or raises ValueError. A row with no label gives no span.
    Raises JaxslotsError for a bad line, or if what the columns hold cannot be told.
    """
    layout = _layout(table, labels)
    starts, ends = _spans(table, layout) if isinstance(layout, _Layout) else _steps(table, layout, labels)
    spans = []
    for row, cell in enumerate(labels.cells):
        try:
            spans += [Span(float(starts[row]), float(ends[row]), parse(cell))] if cell else []
        except ValueError as error:
            raise table.error(str(error), row) from error
    return tuple(sorted(span for span in spans if span.end > span.start))


def _layout(table: Table, labels: Column) -> _Layout | Column:
    """The header's, the one whose spans follow each other, or that of .lab files; or else a column of starts."""
    start, extent = table.named("start"), table.named("end") or table.named("duration")
    if start and extent:
        return _Layout(start, extent, extent.role == "duration")
    if not (columns := [column for column in table.columns if column.is_numeric and column is not labels]):
        raise table.error("it has no column of starts in seconds")
    if len(columns) > 3 and all(column.is_whole for column in columns):
        raise table.error("its times seem to have decimal commas; separate the cells by semicolons or tabs")
    pairs = [pair for pair in itertools.permutations(columns, 2) if start in (None, pair[0])]
    layouts = [_Layout(*pair, is_duration) for is_duration in (False, True) for pair in pairs]
    best = max(layouts, key=lambda layout: np.subtract(*layout.shares()), default=None)
    if best and best.shares()[0] >= 0.5 and best.shares()[1] <= 0.25:
        return best
    if columns[1:] and columns[0].counts_rows and len(table.lines) > 2:
        del columns[0]
    if start or not columns[1:]:
        return start or columns[0]
    if (usual := _Layout(columns[0], columns[1], False)).shares()[1] <= 0.25:
        return usual
    times = [column for column in columns if not column.is_whole or (np.diff(column.values) < 0).any()]
    if len(times) == 1 and len(table.lines) > 3:  # The others count bars.
        return times[0]
    raise table.error(
        "its numbers are neither starts and ends nor starts and durations that follow each other; "
        "give it a header, such as `start,end,label` or `start,duration,label`"
    )


def _spans(table: Table, layout: _Layout) -> tuple[Times, Times]:
    expected = "a start and a duration" if layout.is_duration else "a start and an end"
    starts, ends = table.times(layout.start, expected), layout.ends
    table.times(layout.extent, expected)
    for row in np.flatnonzero(ends < starts - _TOUCHING_SECONDS)[:1].tolist():
        raise table.error(f"it ends at {ends[row]:g} s, before its start at {starts[row]:g} s", row)
    return starts, ends


def _steps(table: Table, column: Column, labels: Column) -> tuple[Times, Times]:
    """A lone column of numbers may also hold durations, or bars."""
    starts, sample = table.times(column, "a start"), ", ".join(column.cells[:4])
    if len(starts) > 3 and len(set(column.cells)) <= 0.75 * len(starts):
        raise table.error(f"its times ({sample}, ...) repeat, so they are not starts")
    bars = column.counts_rows or all(re.fullmatch(r"\d+[.,][1-4]", cell) for cell in column.cells)
    if len(starts) > 3 and bars and not column.role and starts[0] in (1, 1.1):
        raise table.error(
            f"{sample}, ... may be bars or seconds; if they are seconds, give it a header such as `start,label`"
        )
    following = np.r_[np.unique(starts[[bool(cell) for cell in labels.cells]]), math.inf]
    return starts, following[np.searchsorted(following, starts, "right")]
