"""The grid of a MIDI file: where its quarter notes and its bars fall, and the key signatures on them."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import mido
import numpy as np

from jaxslots.errors import check_hint
from jaxslots.io.midi import Clock, Timed
from jaxslots.music import harmony
from jaxslots.music.annotations import Span
from jaxslots.music.tempo_fit import SHORTEST_SECONDS, count_beats, fit_tempi

TICKS_PER_BEAT = 960
WHOLE_NOTE, _EIGHTH = 4 * TICKS_PER_BEAT, TICKS_PER_BEAT // 2
TEMPI, METERS = (10, 1000), (1, 12)

_USUAL_TEMPO, _LONGEST_BAR = 120, 8
# How far the first beat may move, so that the time before it needs no tempo of its own.
_LEAD_IN_SECONDS = 0.02
# How much longer than the others the first step may be. What is over is a step of its own.
_LONGEST_OPENING = 1.3
# Each key, spelt with the fewest accidentals.
_SIGNATURES = {key: key.replace(":maj", "").replace(":min", "m") for key in harmony.TRIADS[: harmony.NONE]}
_SIGNATURES |= {"C#:maj": "Db", "Ab:min": "G#m"}


class Bar(NamedTuple):
    """A bar's time signature."""

    numerator: int
    denominator: int = 4

    @property
    def ticks(self) -> int:
        return self.numerator * WHOLE_NOTE // self.denominator


@dataclasses.dataclass(frozen=True)
class TempoMap(Clock):
    """The tempi and the bars of a MIDI file."""

    resolution: int = TICKS_PER_BEAT
    bars: Sequence[Bar] = ()  # From the first. The last goes on.
    compound: bool = False  # Whether a beat is a dotted quarter note.

    @classmethod
    def steady(cls, tempo: float | None, meter: int | None = None) -> "TempoMap":
        """From beats a minute, and the beats in a bar. Raises JaxslotsError for those outside TEMPI and METERS."""
        check_hint("tempo", tempo, TEMPI, "beats a minute")
        check_hint("meter", meter, METERS, "beats in a bar", whole=True)
        microseconds = np.array([mido.bpm2tempo(tempo or _USUAL_TEMPO)])
        return cls(np.zeros(1, int), microseconds, bars=[Bar(int(meter))] if meter else ())

    @classmethod
    def through(
        cls,
        beats: Sequence[float],
        downbeats: Sequence[float],
        division: int | None = None,
        compound: bool = False,
    ) -> "TempoMap":
        """From two beats or more. Beats of the usual length fill any long rest, and the time before the first.

        What comes before the first whole bar is a pick-up bar of whole eighths, or of whole beats where the steps of
        `division` need that. Notes keep their times, so the first eighth or beat may need a tempo of its own.
        """
        beat = 3 * _EIGHTH if compound else TICKS_PER_BEAT
        unit = math.lcm(_EIGHTH, _step(division or 8, compound))
        knots, times = fit_tempi(beats)
        paces = np.diff(times) / np.diff(knots) / beat
        lead = unit * max(math.ceil(times[0] / paces[0] / unit + 1 - _LONGEST_OPENING), 0)
        # The last tempo goes on.
        ticks = np.r_[unit, lead + knots[1:-1] * beat, lead + knots[-1] * beat + WHOLE_NOTE]
        times = np.r_[times[0] + (unit - lead) * paces[0], times[1:-1], times[-1] + WHOLE_NOTE * paces[-1]]
        if abs(late := times[0] - unit * paces[0]) <= _LEAD_IN_SECONDS:
            times[: 2 if len(knots) == 2 else 0] -= late
            ticks, times = ticks[1:], times[1:]
        ticks, firsts = np.unique(np.r_[0, ticks], return_index=True)
        quarters = np.diff(np.r_[0, times][firsts]) / np.diff(ticks) * TICKS_PER_BEAT
        microseconds = np.rint(quarters.clip(SHORTEST_SECONDS / 4) * 1e6).astype(int)
        lines = lead + beat * count_beats(beats)[np.isin(beats, downbeats)]
        bars = [
            Bar(length // _EIGHTH, 8) if compound or length % beat else Bar(length // beat)
            for length in _bars(sorted(set(lines.tolist())), beat)
        ]
        return cls(ticks[:-1], microseconds, bars=bars, compound=compound)

    def step(self, division: int) -> int:
        """The ticks in one step of the grid that notes are quantised to."""
        return _step(division, self.compound)

    def messages(self, keys: Sequence[Span] = ()) -> list[Timed]:
        """The time signatures and tempi, and a key signature at the bar line nearest to the start of each key."""
        lines, click = [0, *itertools.accumulate(bar.ticks for bar in self.bars)], 36 if self.compound else 24
        meters = {
            line: mido.MetaMessage("time_signature", **bar._asdict(), clocks_per_click=click)
            for line, bar in zip(lines, self.bars, strict=False)
        }
        tempi = {
            tick: mido.MetaMessage("set_tempo", tempo=tempo)
            for tick, tempo in zip(self.changes.tolist(), self.microseconds.tolist(), strict=True)
        }
        signatures: dict[int, mido.MetaMessage] = {}
        for start, _, label in keys:
            if label in _SIGNATURES:
                line = self._nearest_line(lines, start) if signatures else 0
                signatures[line] = mido.MetaMessage("key_signature", key=_SIGNATURES[label])
        # Of equal ones in a row, the first is enough.
        rows = (
            itertools.groupby(kind.items(), lambda event: event[1]) for kind in (meters, signatures, tempi)
        )
        return [next(alike) for row in rows for _, alike in row]

    def _nearest_line(self, lines: Sequence[int], seconds: float) -> int:
        tick, last = int(self.ticks(np.array([seconds]))[0]), (self.bars or [Bar(4)])[-1].ticks
        beyond = lines[-1] + last * max(round((tick - lines[-1]) / last), 0)
        return min((*lines, beyond), key=lambda line: abs(line - tick))


def _step(division: int, compound: bool) -> int:
    """In a compound meter, 4 asks for the beat and 12 for its thirds, as they do in a simple one."""
    is_of_the_beat = compound and (division == 4 or division % 3 == 0)
    return (WHOLE_NOTE * 3 // 2 if is_of_the_beat else WHOLE_NOTE) // division


def _bars(lines: Sequence[int], beat: int) -> list[int]:
    """Each bar's ticks, from those of the downbeats. What comes before the first is a pick-up, and then whole bars."""
    lengths = np.diff(lines).tolist()
    whole_bars = [length for length in lengths if length // beat <= METERS[1]]
    meter, bars = max(set(whole_bars) or [4 * beat], key=whole_bars.count), []
    for number, length in enumerate([*lines[:1], *lengths]):
        is_filled = not number or length > max(meter, _LONGEST_BAR * beat)
        whole, rest = divmod(length, meter) if is_filled else (0, length)
        bars += [rest] * (rest > 0) + [meter] * whole
    return [*bars, meter]
