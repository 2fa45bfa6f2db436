"""The frequency of a recording's A."""

import numbers

from jaxslots.errors import JaxslotsError

STANDARD = 440.0
TUNINGS = (350, 550)


def check_tuning(tuning: object) -> None:
    """Raises JaxslotsError unless `tuning` is None, or a frequency within TUNINGS."""
    if tuning is not None and not (
        isinstance(tuning, numbers.Real) and TUNINGS[0] <= float(tuning) <= TUNINGS[1]
    ):
        raise JaxslotsError(
            f"the tuning is the frequency of A, from {TUNINGS[0]} to {TUNINGS[1]} Hz, such as 442; not {tuning!r}"
        )


def tuning_remark(tuning: float) -> str:
    """What a line of summary ends with."""
    return "" if tuning == STANDARD else f"; A = {tuning:g} Hz"
