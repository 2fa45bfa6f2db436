"""Long signals as overlapping windows of one length, so that a network compiles once."""

import dataclasses

import numpy as np
from jaxtyping import Shaped

from jaxslots.audio.buffer import Signal


def cut(signal: Signal, start: int, length: int) -> Shaped[np.ndarray, "length *rest"]:
    """With zeros wherever the stretch lies outside the signal."""
    stretch = np.zeros((length, *signal.shape[1:]), signal.dtype)
    inside = signal[max(start, 0) : max(start + length, 0)]
    stretch[max(-start, 0) :][: len(inside)] = inside
    return stretch


@dataclasses.dataclass(frozen=True)
class Windows:
    """Windows of `size` frames over `frames`. Each answers for its middle, and the two at the ends for the ends."""

    frames: int
    size: int
    margin: int
    lead: int = 0  # Frames of silence before the first.

    @property
    def step(self) -> int:
        return self.size - 2 * self.margin

    def __len__(self) -> int:
        return 1 + max(0, -(-(self.frames + 2 * self.lead - self.size) // self.step))

    def start(self, number: int) -> int:
        return number * self.step - self.lead

    def kept(self, number: int) -> range:
        """The frames that a window answers for."""
        low = self.start(number) + self.margin
        return range(low if number else 0, low + self.step if number < len(self) - 1 else self.frames)

    def holding(self, frame: int) -> int:
        return min(max(frame + self.lead - self.margin, 0) // self.step, len(self) - 1)
