"""A bar-aware beat tracker: the likeliest run of beats, each with its interval and its place in the bar.

It is a semi-Markov model with the states of Krebs et al.'s bar pointer (2015), but it steps from beat to beat.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit, log_expit

from jaxslots.audio.chunking import Chunks, cut
from jaxslots.music.annotations import Beat

RATE = 50  # Frames a second.

_INTERVALS = np.arange(12, 86)  # From 250 down to 35 beats a minute.
_HINT_RANGE = 1.25  # The factor by which the tempo may differ from a hint. It excludes 3:4 and 2:3.
_SECTION, _MARGIN = 240 * RATE, 20 * RATE  # Long recordings are tracked in sections.
_USUAL_DOWNBEAT_SHARE = 0.28
_FAINTEST, _LONGEST_REST_SECONDS = 0.15, 2.0  # Beats go on for so long with no frame so likely.


@dataclasses.dataclass(frozen=True)
class Tracker:
    """Costs are in nats."""

    meters: Sequence[int]
    steadiness: float  # The cost of a change of tempo, for each unit of its logarithm.
    tempo: float | None = None  # A hint, in beats a minute.
    jump: float = 10.0  # The most that one costs.
    reward: float = 1.0  # For each beat, since a network's curve is under one half at many.
    downbeat_weight: float = 0.5
    meter_change: float = 6.0
    odd_bar: float = 8.0

    @property
    def _intervals(self) -> Int[np.ndarray, " intervals"]:
        """The frames that may lie between two beats."""
        if self.tempo is None:
            return _INTERVALS
        hinted = 60 * RATE / self.tempo
        return np.arange(round(hinted / _HINT_RANGE), round(hinted * _HINT_RANGE) + 1)

    def __call__(self, logits: Float[np.ndarray, "time 2"]) -> tuple[Beat, ...]:
        """From the log odds of a beat in each frame, and of its being a downbeat."""
        chunks, likely = Chunks(len(logits), _SECTION, _MARGIN), expit(logits[:, 0])
        if not len(active := np.flatnonzero(likely > _FAINTEST)):
            return ()
        beats: list[Beat] = []
        rest = round(_LONGEST_REST_SECONDS * RATE)
        for number in range(len(chunks)):
            start, kept = chunks.start(number), chunks.kept(number)
            for frame, position in self._path(logits[start : start + _SECTION]):
                at = start + frame
                rested = not (likely[max(at - rest, 0) : at + rest + 1] > _FAINTEST).any()
                inside = active[0] - 3 <= at <= active[-1] + 3 and kept.start - 3 <= at < kept.stop
                if (
                    inside
                    and not rested
                    and (not beats or at - beats[-1].time * RATE > self._intervals[0] / 2)
                ):
                    around = cut(likely, at - 1, 3) + 1e-6
                    between_frames = float(around[2] - around[0]) / float(around.sum())
                    beats.append(Beat(max(at + between_frames, 0) / RATE, position))
        return tuple(beats)

    def _places(self) -> tuple[np.ndarray, Float[np.ndarray, "places places"]]:
        """Each place's position in its bar, and the score of going from one to the next."""
        meter, position = np.array([(m, p + 1) for m in self.meters for p in range(m)]).T
        same, ends, starts = meter[:, None] == meter, (position == meter)[:, None], position == 1
        follows = same & ((position[:, None] + 1 == position) | (ends & starts))
        costs = np.select(
            [follows, ends & starts, starts[None]], [0, self.meter_change, self.odd_bar], np.inf
        )
        return position, -costs.astype(np.float32)

    def _path(self, logits: Float[np.ndarray, "time 2"]) -> list[tuple[int, int]]:
        positions, moves = self._places()
        length, intervals = len(logits), self._intervals
        shortest, longest = intervals[[0, -1]]
        first = log_expit(logits[:, 1:]) - np.log(_USUAL_DOWNBEAT_SHARE)
        later = log_expit(-logits[:, 1:]) - np.log1p(-_USUAL_DOWNBEAT_SHARE)
        evidence = logits[:, :1] + self.reward + self.downbeat_weight * np.where(positions == 1, first, later)
        slopes = (self.steadiness * np.log(intervals)[:, None]).astype(np.float32)
        # Of the best path with a beat at a frame: by the interval before it, and by the interval and place after it.
        arriving = np.empty((length, len(intervals), len(positions)), np.float32)
        leaving = np.zeros((longest + length, *arriving.shape[1:]), np.float32)
        for start in range(0, length, shortest):  # No frame of such a block depends on another.
            frames = np.arange(start, min(start + shortest, length))
            best = (
                leaving[longest + frames[:, None] - intervals, np.arange(len(intervals))]
                + evidence[frames, None]
            )
            arriving[frames] = best
            slower = np.maximum.accumulate(best + slopes, 1) - slopes
            faster = np.maximum.accumulate((best - slopes)[:, ::-1], 1)[:, ::-1] + slopes
            best = np.maximum(np.maximum(slower, faster), best.max(1, keepdims=True) - self.jump)
            leaving[longest + frames] = np.max([best[..., i, None] + row for i, row in enumerate(moves)], 0)

        last = np.where(
            (np.arange(length)[:, None] + intervals >= length)[-longest:, :, None],
            arriving[-longest:],
            -np.inf,
        )
        frame, interval, place = map(int, np.unravel_index(last.argmax(), last.shape))
        frame, path = frame + length - len(last), []
        while True:
            path.append((frame, int(positions[place])))
            if (frame := frame - int(intervals[interval])) < 0:
                return path[::-1]
            scores = (
                arriving[frame] - np.minimum(np.abs(slopes - slopes[interval]), self.jump) + moves[:, place]
            )
            interval, place = map(int, np.unravel_index(scores.argmax(), scores.shape))
