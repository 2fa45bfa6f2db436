"""The stems that can be asked for by name: groups of instrument classes, and presets."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxslots.errors import unknown
from jaxslots.music.instruments import INSTRUMENTS, parse_classes

Members = dict[str, list[int]]  # By the name of a stem, the classes that belong in it.


class Preset(NamedTuple):
    """Stems that are always given, and the name of the one that takes all the rest."""

    stems: dict[str, tuple[str, ...]]
    remainder: str

    @property
    def members(self) -> Members:
        return {name: parse_classes(classes) for name, classes in self.stems.items()}

    @property
    def names(self) -> list[str]:
        return [*self.stems, self.remainder]


GROUPS = {
    "guitar": ("acoustic_guitar", "electric_guitar"),
    "keys": ("piano", "electric_piano", "harpsichord", "clavinet", "organ"),
}
PRESETS = {
    "karaoke": Preset({"voice": ("voice",)}, "backing"),
    "four": Preset({"voice": ("voice",), "drums": ("drums",), "bass": ("bass", "contrabass")}, "other"),
}

_OTHER_NAMES = {"guitars": "guitar", "keyboard": "keys", "keyboards": "keys"}


def find_preset(name: str) -> Preset:
    """Raises for a name that is not in PRESETS."""
    if not isinstance(name, str) or name not in PRESETS:
        raise unknown("preset", name, PRESETS)
    return PRESETS[name]


def parse_stems(names: str | Iterable[str]) -> Members:
    """As `parse_classes`, with groups too. A class that is named beside its group is left out of the group."""
    stems: Members = {}
    for name in [part for part in names.split(",") if part.strip()] if isinstance(names, str) else names:
        spelling = str(name).strip().lower()
        if (group := _OTHER_NAMES.get(spelling, spelling)) in GROUPS:
            stems[group] = parse_classes(GROUPS[group])
        else:
            stems |= {INSTRUMENTS[i]: [i] for i in parse_classes([name])}
    return {
        name: [i for i in classes if name not in GROUPS or INSTRUMENTS[i] not in stems]
        for name, classes in stems.items()
    }
