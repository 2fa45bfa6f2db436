"""The 39 instrument classes of Jointist (its Table 11). Weights and prepared data depend on their order."""

from collections.abc import Iterable

import numpy as np

from jaxslots.errors import JaxslotsError, unknown

# General MIDI programs, counted from 0. The first is the one that a MIDI file is written with.
CLASS_PROGRAMS: dict[str, tuple[int, ...]] = {
    "piano": (0, 1, 2, 3),
    "electric_piano": (4, 5),
    "harpsichord": (6,),
    "clavinet": (7,),
    "chromatic_percussion": (12, 8, 9, 10, 11, 13, 14, 15),
    "organ": (19, 16, 17, 18, 20),
    "accordion": (21, 23),
    "harmonica": (22,),
    "acoustic_guitar": (24, 25),
    "electric_guitar": (27, 26, 28, 29, 30, 31),
    "bass": (33, 32, 34, 35, 36, 37, 38, 39),
    "violin": (40,),
    "viola": (41,),
    "cello": (42,),
    "contrabass": (43,),
    "strings": (48, 44, 45, 49, 50, 51, 55),
    "harp": (46,),
    "timpani": (47,),
    "voice": (52, 53, 54),
    "trumpet": (56, 59),
    "trombone": (57,),
    "tuba": (58,),
    "horn": (60, 69),
    "brass": (61, 62, 63),
    "saxophone": (64, 65, 66, 67),
    "oboe": (68,),
    "bassoon": (70,),
    "clarinet": (71,),
    "piccolo": (72,),
    "flute": (73,),
    "recorder": (74,),
    "pipe": tuple(range(75, 80)),
    "synth_lead": tuple(range(80, 88)),
    "synth_pad": tuple(range(88, 96)),
    "synth_effects": tuple(range(96, 104)),
    "ethnic": tuple(range(104, 112)),
    "percussive": tuple(range(112, 120)),
    "sound_effects": tuple(range(120, 128)),
    "drums": (128,),
}
INSTRUMENTS = tuple(CLASS_PROGRAMS)
DRUMS, DRUM_PROGRAM = INSTRUMENTS.index("drums"), 128
VOICE, NO_INSTRUMENT = INSTRUMENTS.index("voice"), -1
BASS, _ = BASSES = INSTRUMENTS.index("bass"), INSTRUMENTS.index("contrabass")
OTHER = len(INSTRUMENTS)  # Not a class, but the stem of all that are neither voice, drums nor bass.

PROGRAM_CLASS = np.empty(DRUM_PROGRAM + 1, np.int32)
for _number, _programs in enumerate(CLASS_PROGRAMS.values()):
    PROGRAM_CLASS[list(_programs)] = _number

_OTHER_NAMES = {"vocals": "voice", "vocal": "voice", "choir": "voice", "drum": "drums", "sax": "saxophone"}


def _spelling(name: str) -> str:
    return "_".join(name.lower().replace("-", " ").split())


def find_class(name: str) -> int:
    """The class of a name in any case, with spaces, hyphens or underscores; else NO_INSTRUMENT."""
    name = _OTHER_NAMES.get(_spelling(name), _spelling(name))
    return INSTRUMENTS.index(name) if name in INSTRUMENTS else NO_INSTRUMENT


def parse_classes(names: str | Iterable[str]) -> list[int]:
    """From "bass,drums" or a sequence of names: each class once, in the order given."""
    classes = []
    for name in [part for part in names.split(",") if part.strip()] if isinstance(names, str) else names:
        if (number := find_class(str(name))) == NO_INSTRUMENT:
            if longer := [known for known in INSTRUMENTS if _spelling(str(name)) in known.split("_")]:
                raise JaxslotsError(f"unknown instrument {name!r}; did you mean {' or '.join(longer)}?")
            raise JaxslotsError(f"{unknown('instrument', name, INSTRUMENTS)} `jaxslots list` names them all")
        classes.append(number)
    return list(dict.fromkeys(classes))
