"""What the caller of `analyze` knows of a recording, or asks for."""

import dataclasses
import numbers

from jaxslots.errors import JaxslotsError, check_choice

TEMPI, METERS = (20, 400), (1, 12)


@dataclasses.dataclass(frozen=True)
class Options:
    """`AnalysisModel.analyze` describes them. Raises JaxslotsError for values that cannot work."""

    tempo: float | None = None
    meter: int | None = None
    chords: str = "triads"

    def __post_init__(self) -> None:
        if not _is_within(self.tempo, numbers.Real, TEMPI):
            raise JaxslotsError(
                f"the tempo must be from {TEMPI[0]} to {TEMPI[1]} beats a minute, not {self.tempo!r}"
            )
        if not _is_within(self.meter, numbers.Integral, METERS):
            raise JaxslotsError(
                f"the meter is the number of beats in a bar, from {METERS[0]} to {METERS[1]}; not {self.meter!r}"
            )
        check_choice("kind of chords", self.chords, ("triads", "full"))


def _is_within(value: float | None, kind: type, limits: tuple[int, int]) -> bool:
    return value is None or (isinstance(value, kind) and limits[0] <= value <= limits[1])


DEFAULTS = Options()
