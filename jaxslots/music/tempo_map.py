"""The grid of a MIDI file: where its quarter notes and its bars fall, and the key signatures on them."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import mido
import numpy as np
from jaxtyping import Float, Int

from jaxslots.errors import JaxslotsError
from jaxslots.music import harmony
from jaxslots.music.annotations import Span
from jaxslots.music.tempo_fit import fit_tempi

TICKS_PER_BEAT = 960
WHOLE_NOTE = 4 * TICKS_PER_BEAT
TEMPOS, METERS = (10, 1000), range(1, 13)

_SHORTEST_SECONDS, _LONGEST_SECONDS, _LONGEST_BAR = 0.06, 4.0, 8
_DENOMINATORS = (4, 8, 16, 32, 64)
# How far the first beat may move, so that the time before it needs no tempo of its own.
_LEAD_IN_SECONDS = 0.02
# Of `harmony.TRIADS`, each spelt with the fewest accidentals.
_SIGNATURES = (
    *("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B"),
    *("Cm", "C#m", "Dm", "Ebm", "Em", "Fm", "F#m", "Gm", "G#m", "Am", "Bbm", "Bm"),
)


def check_tempo(tempo: float) -> None:
    """Raises JaxslotsError for a tempo, in beats a minute, outside TEMPOS."""
    if not TEMPOS[0] <= tempo <= TEMPOS[1]:
        raise JaxslotsError(
            f"the tempo must be from {TEMPOS[0]} to {TEMPOS[1]} beats a minute, not {tempo:g}"
        )


class Bar(NamedTuple):
    """A bar's time signature."""

    numerator: int
    denominator: int = 4

    @property
    def ticks(self) -> int:
        return self.numerator * WHOLE_NOTE // self.denominator


@dataclasses.dataclass(frozen=True)
class TempoMap:
    """The tempi and the bars of a MIDI file, which turn seconds into ticks."""

    microseconds: Int[np.ndarray, " tempi"]  # Of a beat. The last tempo goes on.
    bars: Sequence[Bar | int] = ()  # From the first, likewise. A number counts quarter notes.
    changes: Int[np.ndarray, " tempi"] | None = (
        None  # Each tempo's first tick, from 0; by default, each beat's.
    )

    @classmethod
    def steady(cls, tempo: float, meter: int | None = None) -> "TempoMap":
        """From beats a minute, and the beats in a bar. Raises JaxslotsError for those outside TEMPOS and METERS."""
        check_tempo(tempo)
        if meter is not None and meter not in METERS:
            raise JaxslotsError(
                f"the meter must be from {METERS[0]} to {METERS[-1]} beats in a bar, not {meter}"
            )
        return cls(np.array([mido.bpm2tempo(tempo)]), [int(meter)] if meter else ())

    @classmethod
    def through(
        cls, beats: Sequence[float], downbeats: Sequence[float], division: int | None = None
    ) -> "TempoMap":
        """From two beats or more. Beats of the usual length fill any long rest, and the time before the first.

        What is left of that time, under a beat, is a bar of its own. With a `division`, its length is a whole number
        of the steps that divide a whole note into so many, for which it may need a tempo of its own.
        """
        numbers = _number(beats)
        counted, firsts = np.unique(numbers, return_index=True)
        if len(counted) < 2:
            return cls.steady(TEMPOS[1])
        knots, times = fit_tempi(counted, np.array(beats)[firsts])
        ticks = knots * TICKS_PER_BEAT
        paces = np.diff(times) / np.diff(ticks)
        lead, is_close = _lead_in(max(times[0], 0), paces[0], division)
        ticks += lead
        ticks[-1] += WHOLE_NOTE  # The last tempo goes on.
        times[-1] += WHOLE_NOTE * paces[-1]
        if is_close and len(knots) == 2:
            times += lead * paces[0] - times[0]
        # The first tempo takes up what the lead-in was rounded by.
        second = ticks[1] if is_close else lead or TICKS_PER_BEAT
        times = np.r_[0, np.interp(second, ticks, times), times[ticks > second]]
        ticks = np.r_[0, second, ticks[ticks > second]]
        seconds = (np.diff(times) / np.diff(ticks) * TICKS_PER_BEAT).clip(_SHORTEST_SECONDS / 4)
        early, fraction = divmod(lead, TICKS_PER_BEAT)
        bars = _bars((early + numbers[np.isin(beats, downbeats)]).tolist())
        if fraction:
            unit = math.gcd(fraction, TICKS_PER_BEAT)
            bars.insert(0, Bar(fraction // unit, WHOLE_NOTE // unit))
        return cls(np.rint(seconds * 1e6).astype(int), bars, ticks[:-1])

    def ticks(self, seconds: Float[np.ndarray, " times"]) -> Int[np.ndarray, " times"]:
        tempo = (np.searchsorted(self._start_seconds, seconds, "right") - 1).clip(0)
        within = (seconds - self._start_seconds[tempo]) / self._tick_seconds[tempo]
        return self._starts[tempo] + np.rint(within).astype(int)

    def seconds(self, ticks: Int[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        tempo = (np.searchsorted(self._starts, ticks, "right") - 1).clip(0)
        return self._start_seconds[tempo] + (ticks - self._starts[tempo]) * self._tick_seconds[tempo]

    @property
    def _starts(self) -> Int[np.ndarray, " tempi"]:
        return TICKS_PER_BEAT * np.arange(len(self.microseconds)) if self.changes is None else self.changes

    @property
    def _bars(self) -> list[Bar]:
        return [bar if isinstance(bar, Bar) else Bar(bar) for bar in self.bars]

    @property
    def _tick_seconds(self) -> Float[np.ndarray, " tempi"]:
        return self.microseconds / (1e6 * TICKS_PER_BEAT)

    @property
    def _start_seconds(self) -> Float[np.ndarray, " tempi"]:
        return np.r_[0, np.cumsum(np.diff(self._starts) * self._tick_seconds[:-1])]

    def messages(self, keys: Sequence[Span] = ()) -> list[mido.MetaMessage]:
        """The time signatures and tempi, and a key signature at the bar line nearest to the start of each key."""
        lines = [0, *itertools.accumulate(bar.ticks for bar in self._bars)]
        meters = {
            line: mido.MetaMessage("time_signature", numerator=bar.numerator, denominator=bar.denominator)
            for line, bar in zip(lines, self._bars, strict=False)
        }
        tempi = {
            tick: mido.MetaMessage("set_tempo", tempo=tempo)
            for tick, tempo in zip(self._starts.tolist(), self.microseconds.tolist(), strict=True)
        }
        signatures: dict[int, mido.MetaMessage] = {}
        for start, _, label in keys:
            if label in harmony.TRIADS[: harmony.NONE]:
                line = self._nearest_line(lines, start) if signatures else 0
                signatures[line] = mido.MetaMessage(
                    "key_signature", key=_SIGNATURES[harmony.TRIADS.index(label)]
                )
        events = [
            (tick, message)
            for kind in (meters, signatures, tempi)
            for (tick, message), before in zip(kind.items(), (None, *kind.values()), strict=False)
            if before is None or message != before
        ]
        events.sort(key=lambda event: event[0])
        waits = np.diff([0, *(tick for tick, _ in events)])
        return [message.copy(time=wait) for (_, message), wait in zip(events, waits.tolist(), strict=True)]

    def _nearest_line(self, lines: Sequence[int], seconds: float) -> int:
        tick, last = int(self.ticks(np.array([seconds]))[0]), (self._bars or [Bar(4)])[-1].ticks
        beyond = lines[-1] + last * max(round((tick - lines[-1]) / last), 0)
        return min((*lines, beyond), key=lambda line: abs(line - tick))


def _number(beats: Sequence[float]) -> Int[np.ndarray, " beats"]:
    """Counts from 0, and on through long rests. A beat that comes too soon has the number of the one before."""
    gaps = np.diff(beats)
    usual = float(np.clip(np.median(gaps), _SHORTEST_SECONDS, _LONGEST_SECONDS))
    is_rest = gaps > min(3 * usual, _LONGEST_SECONDS)
    return np.r_[0, np.where(is_rest, np.rint(gaps / usual), gaps >= _SHORTEST_SECONDS).cumsum()].astype(int)


def _lead_in(seconds: float, tick_seconds: float, division: int | None) -> tuple[int, bool]:
    """The ticks before the first beat, in the longest note value that comes close; and whether one does."""
    for unit in (WHOLE_NOTE // value for value in _DENOMINATORS if (division or value) % value == 0):
        ticks = unit * round(seconds / tick_seconds / unit)
        if abs(ticks * tick_seconds - seconds) <= max(_LEAD_IN_SECONDS, WHOLE_NOTE / 128 * tick_seconds):
            return ticks, True
    return ticks, False


def _bars(downbeats: Sequence[int]) -> list[Bar]:
    """From the numbers of the downbeats. The beats before the first are a pick-up bar, and then whole bars."""
    lengths = np.diff(sorted({0, *downbeats})).tolist()
    whole_bars = [length for length in lengths[0 not in downbeats :] if length in METERS]
    meter, bars = max(whole_bars or [4], key=whole_bars.count), []
    for number, length in enumerate(lengths):
        is_filled = length > max(meter, _LONGEST_BAR) or not (number or 0 in downbeats)
        whole, rest = divmod(length, meter) if is_filled else (0, length)
        bars += [rest] * (rest > 0) + [meter] * whole
    return [Bar(length) for length in (*bars, meter)]
