"""The grid of a MIDI file: where its quarter notes and its bars fall."""

import dataclasses
import itertools
from collections.abc import Sequence

import mido
import numpy as np
from jaxtyping import Float, Int

TICKS_PER_BEAT = 960

_SHORTEST_SECONDS, _LONGEST_SECONDS, _LONGEST_BAR = 0.06, 4.0, 8


@dataclasses.dataclass(frozen=True)
class TempoMap:
    """The tempo and the meter of a MIDI file, which turn seconds into ticks."""

    microseconds: Int[np.ndarray, " beats"]  # Of each beat from time 0. The last one's tempo goes on.
    bars: Sequence[int] = ()  # The beats in each bar, likewise.

    @classmethod
    def through(cls, beats: Sequence[float], downbeats: Sequence[float]) -> "TempoMap":
        """From two beats or more. Beats of the usual length fill the time before them, and any long rest."""
        usual, grid, numbers = min(float(np.median(np.diff(beats))), _LONGEST_SECONDS), [0.0], {}
        for time in beats:
            if (gap := time - grid[-1]) >= _SHORTEST_SECONDS:
                count = (
                    max(round(gap / usual), 1)
                    if time == beats[0] or gap > min(3 * usual, _LONGEST_SECONDS)
                    else 1
                )
                grid += np.linspace(grid[-1], time, count + 1)[1:].tolist()
            numbers[time] = len(grid) - 1
        lengths = np.diff(sorted({0, *(numbers[time] for time in downbeats)})).tolist()
        meter, bars = min(max(lengths[1:] or [4], key=lengths.count), _LONGEST_BAR), []
        for number, length in enumerate(lengths):
            whole, rest = divmod(length, meter) if length > _LONGEST_BAR or not number else (0, length)
            bars += [rest] * (rest > 0) + [meter] * whole
        return cls(np.diff(np.rint(np.r_[grid, grid[-1] + usual] * 1e6).astype(int)), (*bars, meter))

    def ticks(self, seconds: Float[np.ndarray, " times"]) -> Int[np.ndarray, " times"]:
        starts = np.cumsum(self.microseconds) - self.microseconds
        beat = (np.searchsorted(starts, seconds * 1e6, "right") - 1).clip(0)
        return np.rint(
            (beat + (seconds * 1e6 - starts[beat]) / self.microseconds[beat]) * TICKS_PER_BEAT
        ).astype(int)

    def messages(self) -> list[mido.MetaMessage]:
        tempos = self.microseconds.tolist()
        events = [
            (beat, mido.MetaMessage("time_signature", numerator=length, denominator=4))
            for beat, length, before in zip(
                itertools.accumulate((0, *self.bars)), self.bars, (0, *self.bars), strict=False
            )
            if length != before
        ] + [
            (beat, mido.MetaMessage("set_tempo", tempo=tempo))
            for beat, (tempo, before) in enumerate(zip(tempos, (0, *tempos), strict=False))
            if tempo != before
        ]
        events.sort(key=lambda event: event[0])
        waits = np.diff([0, *(beat for beat, _ in events)]) * TICKS_PER_BEAT
        return [message.copy(time=wait) for (_, message), wait in zip(events, waits.tolist(), strict=True)]
