"""The frequency of a recording's A."""

from jaxslots.errors import check_hint

STANDARD = 440.0


def check_tuning(tuning: object) -> None:
    """Raises JaxslotsError unless `tuning` is None, or a frequency that an A may have."""
    check_hint("tuning of A", tuning, (350, 550), "Hz")


def tuning_remark(tuning: float) -> str:
    """What a line of summary ends with."""
    return "" if tuning == STANDARD else f"; A = {tuning:g} Hz"
