"""A beat tracker: the likeliest run of beats, each with the interval before it.

It is a semi-Markov model with the tempo states of Krebs et al.'s bar pointer (2015), but it steps from beat to beat.
Bars are found afterwards, so that an unsure downbeat cannot move a beat.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import scipy.ndimage
from jaxtyping import Float, Int
from scipy.special import expit

from jaxslots.decoding.paths import true_runs
from jaxslots.inference.chunks import Chunks
from jaxslots.models.analysis import bars
from jaxslots.models.analysis.compound import Attacks
from jaxslots.music.annotations import Beat

ByBeat = Float[np.ndarray, " beats"]

RATE = 50  # Frames a second.
IN_EIGHTHS = (6, 9, 12)  # The compound meters.

_INTERVALS = np.arange(12, 86)  # From 250 down to 35 beats a minute.
_HINT_RANGE = 1.25  # The factor by which the tempo may differ from a hint. It excludes 3:4 and 2:3.
_SECTION, _MARGIN = 240 * RATE, 20 * RATE  # Long recordings are tracked in sections.
_USUAL_DOWNBEAT_LOGIT = -1.0  # One beat in three or four is a downbeat.
_FAINTEST, _LONGEST_REST = 0.15, 2 * RATE  # Beats go on for so long with no frame so likely.
_JUMP = 10.0  # The most that a change of tempo costs, as into a rest.
# For each beat. Where a network is unsure, its curve is far under one half at every beat, and with a smaller
# reward the slowest tempo would win there.
_REWARD = 1.5
_DOWNBEAT_WEIGHT = 0.5  # Under one, since the network's errors repeat from bar to bar.


@dataclasses.dataclass(frozen=True)
class Tracker:
    """Costs are in nats."""

    meters: Sequence[int]
    steadiness: float  # The cost of a change of tempo, for each unit of its logarithm.
    tempo: float | None = None  # A hint, in beats a minute.
    meter: int | None = None  # A hint, in place of `meters`.

    @property
    def _intervals(self) -> Int[np.ndarray, " intervals"]:
        """The frames that may lie between two beats."""
        if self.tempo is None:
            return _INTERVALS
        hinted = 60 * RATE / self.tempo
        return np.arange(round(hinted / _HINT_RANGE), round(hinted * _HINT_RANGE) + 1)

    def __call__(
        self, logits: Float[np.ndarray, "time 2"], chord_changes: Callable[[ByBeat], ByBeat], attacks: Attacks
    ) -> tuple[tuple[Beat, ...], bool]:
        """The beats, and whether they divide in three, from the logits of a beat and of its being a downbeat.

        `chord_changes` maps the seconds of beats in a row to what `bars.chord_changes` gives for them.
        """
        runs = self._dotted_runs(logits, chord_changes, attacks) or self._runs(logits[:, 0])
        is_compound = sum(len(run) * (1 if attacks.divide_in_three(run) else -1) for run in runs) > 0
        meters = self.meters if self.meter is None else (self.meter,)
        if is_compound and self.meter in (None, *IN_EIGHTHS):
            meters = [eighths // 3 for eighths in IN_EIGHTHS if self.meter in (None, eighths)]
        beats: list[Beat] = []
        for run in runs:
            downbeats = np.interp(run * RATE, np.arange(len(logits)), logits[:, 1])
            evidence = _DOWNBEAT_WEIGHT * (downbeats - _USUAL_DOWNBEAT_LOGIT) + chord_changes(run)
            beats += map(Beat, run.tolist(), bars.positions(evidence, meters).tolist())
        return tuple(beats), is_compound

    def _dotted_runs(
        self, logits: Float[np.ndarray, "time 2"], chord_changes: Callable[[ByBeat], ByBeat], attacks: Attacks
    ) -> list[ByBeat]:
        """Runs that miscount a compound meter are tracked anew, by their accents. There are none against a hint."""
        runs = []
        for run in dataclasses.replace(self, tempo=None)._runs(logits[:, 0]):
            tempo = attacks.dotted_tempo(run, chord_changes(run))
            if self.tempo and not (tempo and 1 / _HINT_RANGE < tempo / self.tempo < _HINT_RANGE):
                return []
            if tempo is None or self.meter not in (None, 2, 4, *IN_EIGHTHS):
                runs.append(run)
                continue
            first, last = np.rint((run[[0, -1]] + np.array([-30, 30]) / tempo) * RATE).astype(int)
            frames = np.arange(max(first, 0), min(last, len(logits)))
            accents = attacks.accents(frames / RATE, logits[frames])
            runs += [its + frames[0] / RATE for its in dataclasses.replace(self, tempo=tempo)._runs(accents)]
        return runs

    def _runs(self, logits: Float[np.ndarray, " time"]) -> list[ByBeat]:
        """The seconds of each run of beats between rests."""
        chunks, likely = Chunks(len(logits), _SECTION, _MARGIN), expit(logits)
        if not len(active := np.flatnonzero(likely > _FAINTEST)):
            return []
        paths = []
        for number in range(len(chunks)):
            start, kept = chunks.start(number), chunks.kept(number)
            path = start + self._path(logits[start : start + _SECTION])
            paths.append(
                path[(path >= max(kept.start, active[0]) - 3) & (path < min(kept.stop, active[-1] + 4))]
            )
        frames = np.concatenate(paths)
        frames = frames[np.diff(frames, prepend=-np.inf) > self._intervals[0] / 2]
        before, now, after = np.pad(likely, 1)[frames + np.c_[:3]] + 1e-6
        seconds = (frames + (after - before) / (before + now + after)).clip(0) / RATE
        is_near = scipy.ndimage.maximum_filter1d(likely, 2 * _LONGEST_REST + 1) > _FAINTEST
        return [seconds[run] for run in true_runs(is_near[frames])]

    def _path(self, logits: Float[np.ndarray, " time"]) -> Int[np.ndarray, " beats"]:
        length, intervals = len(logits), self._intervals
        shortest, longest = intervals[[0, -1]]
        slopes = (self.steadiness * np.log(intervals)).astype(np.float32)
        # Of the best path with a beat at a frame: by the interval before it, and by the interval after it.
        arriving = np.empty((length, len(intervals)), np.float32)
        leaving = np.zeros((longest + length, len(intervals)), np.float32)
        for start in range(0, length, shortest):  # No frame of such a block depends on another.
            frames = np.arange(start, min(start + shortest, length))
            best = leaving[longest + frames[:, None] - intervals, np.arange(len(intervals))]
            arriving[frames] = best = best + logits[frames, None] + _REWARD
            slower = np.maximum.accumulate(best + slopes, 1) - slopes
            faster = np.maximum.accumulate((best - slopes)[:, ::-1], 1)[:, ::-1] + slopes
            leaving[longest + frames] = np.maximum(slower, faster).clip(best.max(1, keepdims=True) - _JUMP)

        ends = np.arange(length)[-longest:, None] + intervals >= length
        last = np.where(ends, arriving[-longest:], -np.inf)
        frame, interval = map(int, np.unravel_index(last.argmax(), last.shape))
        path = [frame + length - len(last)]
        while (frame := path[-1] - intervals[interval]) >= 0:
            path.append(frame)
            interval = (arriving[frame] - np.minimum(np.abs(slopes - slopes[interval]), _JUMP)).argmax()
        return np.array(path[::-1])
