"""Places decoded samples at the times that their container gives them."""

import collections
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.errors import warn_once

# Muxers round timestamps, and Vorbis's are off by up to half a frame.
_TOLERANCE_SECONDS = 0.03
_LOOKAHEAD = 8  # Frames. A jump counts only if all of them agree, so that one wrong timestamp moves nothing.
_LONGEST_OVERLAP_SECONDS = 0.5
# Gaps add at most this many seconds, and this many times the sound so far.
_SILENCE_SECONDS, _SILENCE_PER_SOUND = 600, 10
_SILENCE_SAMPLES = 2**12
_LONGEST_PADDING = 4096  # Samples that an encoder adds to fill its last frame.

Samples = Float[np.ndarray, "samples channels"]


class Frame(NamedTuple):
    """Decoded samples, and the time of the first in seconds, if the container gives one."""

    samples: Samples
    time: float | None


def in_seconds(seconds: float) -> str:
    """A length for a message, to the millisecond if it is short."""
    return f"{seconds:.{3 if seconds < 0.1 else 2}f} s"


def fitted(pieces: Iterator[Samples], length: int) -> Iterator[Samples]:
    """Cut or padded to the `length` that a container states, if they miss it by less than a codec's frame."""
    spare, count = [], 0
    for samples in pieces:
        if count < length:
            yield samples[: length - count]
        spare += [samples[max(length - count, 0) :]] if count + len(samples) > length else []
        count += len(samples)
        if length <= 0 or count - length >= _LONGEST_PADDING:
            yield from spare
            spare.clear()
    if count and 0 < length - count < _LONGEST_PADDING:
        yield np.zeros((length - count, samples.shape[1]), np.float32)


class Timeline:
    """Fills the gaps between frames with silence and drops their overlaps. `name` is for warnings.

    A jump far ahead or far back is where a clock was reset or two files were joined. There the sound just goes on.
    """

    def __init__(self, rate: int, name: str) -> None:
        self._rate, self._name = rate, name
        self.filled = 0.0  # Seconds of silence in gaps.

    def place(self, frames: Iterator[Frame], lead: float) -> Iterator[Samples]:
        """The frames' samples without a break, after `lead` seconds of silence."""
        ahead = collections.deque(itertools.islice(frames, _LOOKAHEAD))
        now, overlap = None, 0  # The time at which the next frame is due, and samples still to drop.
        heard = 0.0
        while ahead:
            samples, time = ahead[0]
            jump = lead if not heard else 0.0 if now is None else self._jump(ahead, now)
            if self.filled + jump > _SILENCE_SECONDS + _SILENCE_PER_SOUND * heard:
                warn_once(
                    f"{self._name}: its timestamps jump far ahead; such gaps are left out, so later sound comes "
                    "earlier than they say"
                )
            elif jump > 0:
                self.filled += jump * bool(heard)
                yield from self._silence(jump, samples)
            elif jump >= -_LONGEST_OVERLAP_SECONDS:
                overlap += round(-jump * self._rate)
            now = time if now is None else now + jump
            now = None if now is None else now + len(samples) / self._rate
            heard += len(samples) / self._rate
            yield samples[overlap:]
            overlap = max(overlap - len(samples), 0)
            ahead.popleft()
            ahead.extend(itertools.islice(frames, 1))

    def _jump(self, frames: Iterable[Frame], due: float) -> float:
        """By how many seconds all the frames are late, or if negative, early. It is 0 if any is on time."""
        jumps = []
        for samples, time in frames:
            if time is not None:
                if abs(time - due) <= _TOLERANCE_SECONDS:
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
