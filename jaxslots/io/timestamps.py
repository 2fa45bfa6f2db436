"""Places decoded samples at the times that their container gives them."""

import collections
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Muxers round timestamps, and Vorbis's are off by up to half a frame.
TOLERANCE_SECONDS = 0.03
_LOOKAHEAD = 8  # Frames. A jump counts only if all of them agree, so that one wrong timestamp moves nothing.
_LONGEST_OVERLAP_SECONDS = 0.5
_SILENCE_SAMPLES = 2**14

Samples = Float[np.ndarray, "samples channels"]


class Frame(NamedTuple):
    """Decoded samples, and the time of the first in seconds, if the container gives one."""

    samples: Samples
    time: float | None


class Timeline:
    """Fills the gaps between frames with silence and drops their overlaps. `filled` counts the seconds of silence.

    A jump ahead by more than `longest_gap` seconds, or far back, is where a clock was reset or two files were joined.
    There the sound just goes on.
    """

    def __init__(self, rate: int, longest_gap: float) -> None:
        self._rate, self._longest_gap = rate, longest_gap
        self.filled = 0.0

    def place(self, frames: Iterator[Frame], lead: float) -> Iterator[Samples]:
        """The frames' samples without a break, after `lead` seconds of silence."""
        ahead = collections.deque(itertools.islice(frames, _LOOKAHEAD))
        if not ahead:
            return
        if lead <= self._longest_gap:
            yield from self._silence(lead, ahead[0].samples)
        now, overlap = ahead[0].time, 0  # The time at which the next frame is due, and samples still to drop.
        while ahead:
            samples, time = ahead[0]
            now = time if now is None else now
            if now is not None:
                jump = self._jump(ahead, now)
                if 0 < jump <= self._longest_gap:
                    self.filled += jump
                    yield from self._silence(jump, samples)
                elif -_LONGEST_OVERLAP_SECONDS <= jump < 0:
                    overlap += round(-jump * self._rate)
                now += jump + len(samples) / self._rate
            yield samples[overlap:]
            overlap = max(overlap - len(samples), 0)
            ahead.popleft()
            ahead.extend(itertools.islice(frames, 1))

    def _jump(self, frames: Iterable[Frame], due: float) -> float:
        """By how many seconds all the frames are late, or if negative, early. It is 0 if any is on time."""
        jumps = []
        for samples, time in frames:
            if time is not None:
                if abs(time - due) <= TOLERANCE_SECONDS:
                    return 0.0
                jumps.append(time - due)
            elif not jumps:
                return 0.0
            due += len(samples) / self._rate
        return min(jumps, key=abs) if min(jumps) * max(jumps) > 0 else 0.0

    def _silence(self, seconds: float, like: Samples) -> Iterator[Samples]:
        count = round(seconds * self._rate)
        for start in range(0, count, _SILENCE_SAMPLES):
            yield np.zeros((min(_SILENCE_SAMPLES, count - start), like.shape[1]), np.float32)
