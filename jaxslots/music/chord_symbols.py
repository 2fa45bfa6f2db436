"""Chords and keys as musicians write them, turned into labels in Harte's syntax."""

import re
from collections.abc import Iterable

from jaxslots.music import harmony

_SIGNS = str.maketrans({"♯": "#", "♭": "b", "♮": "", "Δ": "^", "△": "^", "∆": "^", "º": "°", "\u2013": "-"})
_SOLFEGE = {
    "do": "C",
    "ut": "C",
    "re": "D",
    "ré": "D",
    "mi": "E",
    "fa": "F",
    "sol": "G",
    "la": "A",
    "si": "B",
}
# "Fadd9" may start with "Fa", and "Asus" with "As". The first of these that leaves a quality counts.
_ROOTS = (
    re.compile(rf"(?i)({'|'.join(_SOLFEGE)})([ -]?(?:di[èe]se|diesis|sostenido|b[ée]mol(?:le)?)|[#b]*)"),
    re.compile(r"([A-Ha-h])((?i:[ -]?(?:sharp|flat))|[#b]*)"),
    re.compile(r"([A-Ha-h])(is|es|(?<=[AEae])s)"),
)
_MAJOR = ("maj", "major", "dur", "majeur", "mayor", "maggiore", "maior", "majoor", "ionian")
_MINOR = ("m", "-", "mi", "min", "minor", "moll", "mineur", "menor", "minore", "aeolian")
_MODES = {
    **dict.fromkeys(("", *_MAJOR, "lydian", "mixolydian"), "maj"),
    **dict.fromkeys((*_MINOR, "dorian", "phrygian", "harmonicminor", "melodicminor", "naturalminor"), "min"),
    **dict.fromkeys(("modal", "locrian"), ""),
}
# Each of Harte's qualities, and what lead sheets write for it, once "M" and "^" have become "maj".
_SPELLINGS = {
    "maj": ("", *_MAJOR, "ma"),
    "min": _MINOR,
    "dim": ("dim", "°", "o", "mb5", "diminished"),
    "aug": ("aug", "+", "#5", "+5", "augmented"),
    "dim7": ("dim7", "°7", "o7"),
    "hdim7": ("hdim7", "ø", "ø7", "m7b5", "m7-5"),
    "minmaj7": ("mmaj7", "minmaj7"),
    "aug(b7)": ("aug7", "+7", "7+", "7#5", "7+5"),
    "sus2": ("sus2",),
    "sus4": ("sus", "sus4", "4"),
    "sus2(b7)": ("7sus2",),
    "sus4(b7)": ("7sus", "7sus4"),
    "sus4(b7,9)": ("9sus", "9sus4"),
    "sus4(b7,9,13)": ("13sus", "13sus4"),
    "maj(9)": ("2",),
    "maj6": ("6", "maj6"),
    "maj6(9)": ("69",),
    "min6(9)": ("m69",),
    "5": ("5",),
    "7": ("dom7", "7alt"),
    **{degree: (degree,) for degree in ("9", "11", "13")},
    **{f"min{degree}": (f"m{degree}",) for degree in ("6", "7", "9", "11", "13")},
    **{f"maj{degree}": (f"maj{degree}", f"ma{degree}", f"j{degree}") for degree in ("7", "9", "13")},
}
_QUALITIES = {"7": "7"} | {spelling: quality for quality, own in _SPELLINGS.items() for spelling in own}
_ADDED = re.compile(r"(?:add([#b]?)|([#b]))(2|4|5|6|9|11|13)$")
BASS_DEGREES = ("1", "b2", "2", "b3", "3", "4", "b5", "5", "b6", "6", "b7", "7")
_NO_CHORD = re.compile(r"n\.? ?c\.?|n|no[ _-]?chord|none|silence|rest|-+", re.IGNORECASE)


def is_german(labels: Iterable[str]) -> bool:
    """Whether these chords or keys call B natural H, and so B flat B."""
    return any(
        re.fullmatch(r"[Hh](m|maj|sus|dim)?\d*(/.*)?|.*/H|.*([Dd]ur|[Mm]oll)", label) for label in labels
    )


def _readings(text: str, german: bool) -> Iterable[tuple[int, str]]:
    """Each way to read a text as a pitch class and a rest."""
    for pattern in _ROOTS:
        if not (found := pattern.match(text)):
            continue
        letter, sign = _SOLFEGE.get(found[1].casefold(), found[1].upper()), found[2].casefold().strip(" -")
        if letter == "H" and not german:
            continue
        if sign.strip("#b"):
            sign = "#" if sign.startswith(("sh", "di", "so", "is")) else "b"
        if german and found[1] in "Bb" and not sign:
            sign = "b"
        natural = harmony.ROOTS.index(letter.replace("H", "B"))
        yield (natural + sign.count("#") - sign.count("b")) % 12, text[found.end() :]


def _suffix(text: str) -> str:
    """What follows the root, in lower case and without spaces or brackets."""
    text = re.sub(r"^[\s:_]+|^-(?=[A-Za-z]{3})", "", text)
    text = re.sub(r"\^$", "maj7", text)
    text = re.sub(r"\^|M(?![A-Za-z])", "maj", text)
    text = re.sub(r"[\s(),/.]", "", text).casefold()
    return re.sub(r"^(minor|min|mi|-)(?=\d|maj|add)", "m", re.sub(r"^major(?=\d)", "maj", text))


def _quality(suffix: str) -> str | None:
    added: list[str] = []
    while suffix not in _QUALITIES:
        if not (last := _ADDED.search(suffix)):
            return None
        degree = (last[1] or last[2] or "") + last[3]
        added = [*["*5"] * (last[3] == "5"), degree, *added]
        suffix = suffix[: last.start()]
    quality, _, own = _QUALITIES[suffix].rstrip(")").partition("(")
    degrees = ",".join(filter(None, (own, *added)))
    return f"{quality}({degrees})" if degrees else quality


def chord_label(text: str, german: bool = False, lower_is_minor: bool = False) -> str:
    """A label in Harte's syntax from one such as "Am7", "B♭/D", "Sol7", "f# minor" or "N.C.".

    One that is in that syntax already is returned as it is. With `lower_is_minor`, "a" is A minor.
    Raises ValueError for what is not a chord.
    """
    if (not german or ":" in text) and harmony.is_harte(text):
        return text
    if _NO_CHORD.fullmatch(text):
        return "N"
    symbol = text.translate(_SIGNS).strip()
    upper, slash, lower = symbol.rpartition("/")
    bass = next((pitch for pitch, rest in _readings(lower, german) if not rest), None) if slash else None
    for root, rest in _readings(symbol if bass is None else upper, german):
        suffix = _suffix(rest)
        if lower_is_minor and symbol[0].islower() and suffix in ("", "6", "7", "9"):
            suffix = f"m{suffix}"
        if quality := _quality(suffix):
            inversion = "" if bass is None else f"/{BASS_DEGREES[(bass - root) % 12]}"
            return f"{harmony.ROOTS[root]}:{quality}{inversion}"
    raise ValueError(f"{text[:40]!r} is not a chord, such as F#:min7 or F#m7")


def key_label(text: str, german: bool = False) -> str:
    """One of `harmony.TRIADS` from "E", "Gb:maj", "Key A:minor", "a minor", "Es-Dur", "D dorian" or Camelot's "8A".

    A mode goes by its third, and one with none is "X". A lone letter in lower case is a minor key.
    Raises ValueError for what is not a key.
    """
    name = re.sub(r"^key\b( of)?[\s:=]*", "", text.translate(_SIGNS).strip(), flags=re.IGNORECASE)
    if _NO_CHORD.fullmatch(name):
        return "N"
    name = re.sub(r"^[A-G]# ?/ ?(?=[A-G]b)", "", name)  # As in "F# / Gb major".
    if camelot := re.fullmatch(r"(0?[1-9]|1[0-2])([AB])", name):
        minor = camelot[2] == "A"
        return harmony.TRIADS[12 * minor + (7 * (int(camelot[1]) - 8) + 9 * minor) % 12]
    for root, rest in _readings(name, german):
        suffix = _suffix(rest) or "m" * bool(re.fullmatch(r"[a-h]([#b]|is|e?s)?", name))
        if suffix in _MODES:
            return f"{harmony.ROOTS[root]}:{_MODES[suffix]}" if _MODES[suffix] else "X"
    raise ValueError(f"{text[:40]!r} is not a key, such as F#:min or F# minor")
