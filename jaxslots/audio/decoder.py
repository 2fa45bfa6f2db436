"""What the two readers of sound files have in common."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Decoder(NamedTuple):
    rate: int
    channels: int
    seconds: float  # What the file declares, or 0. Only its blocks say how long it is.
    blocks: Iterator[Float[np.ndarray, "samples channels"]]


class Unknown(Exception):
    """The file is not of a kind that this reader takes."""


class Damaged(Exception):
    """The file is of a known kind, and the message says what is wrong with it."""


def truncated(held: float, declared: float, unit: str) -> Damaged:
    digits = 0 if unit == "bytes" else 1
    return Damaged(
        f"truncated: it has {held:.{digits}f} of the {declared:.{digits}f} {unit} that it declares"
    )
