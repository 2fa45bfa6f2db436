"""What the two readers of sound files have in common."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# FFmpeg's name for the loudspeaker of each channel, such as "FL" or "LFE". It is empty if the file names none.
Layout = tuple[str, ...]


class Decoder(NamedTuple):
    """An open sound file. `blocks` gives all the samples that it holds, and then raises if it is damaged."""

    rate: int
    channels: int
    seconds: float  # What the file declares, or 0. Only its blocks say how long it is.
    blocks: Iterator[Float[np.ndarray, "samples channels"]]
    layout: Layout = ()


class Unknown(Exception):
    """The file is not of a kind that this reader takes."""


class Damaged(Exception):
    """The file is of a known kind, and the message says what is wrong with it."""


def truncated(missing_seconds: float | None) -> Damaged:
    """The error for a file that lacks its end. None stands for a format that declares no length."""
    if missing_seconds is None:
        return Damaged("truncated: its end is missing, and it does not say how long that was")
    return Damaged(f"truncated: the last {in_seconds(missing_seconds)} are missing")


def in_seconds(seconds: float) -> str:
    """A length for a message, to the millisecond if it is short."""
    return f"{seconds:.{3 if seconds < 0.1 else 2}f} s"
