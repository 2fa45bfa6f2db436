"""Pitches and General MIDI instruments."""

import re
import unicodedata
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from jaxslots.errors import unknown
from jaxslots.music.instruments import CLASS_PROGRAMS

_PITCH_CLASSES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
_ACCIDENTALS = {"": 0, "#": 1, "s": 1, "♯": 1, "b": -1, "♭": -1}

PIANO_PITCHES = range(21, 109)
# What a model for recordings tells apart. Weights depend on this order.
NAMED_INSTRUMENTS = ("piano", "violin", "flute", "guitar", "other")

# General MIDI programs, counted from 0: the first of each pitched class, and some that are more usual alone.
PROGRAMS = {name: programs[0] for name, programs in CLASS_PROGRAMS.items() if name != "drums"}
PROGRAMS |= {"vibraphone": 11, "marimba": 12, "guitar": 24, "bass": 32, "choir": 52, "saxophone": 65}


def pitch_name(pitch: int) -> str:
    """60 is "C4"."""
    return f"{_PITCH_CLASSES[pitch % 12]}{pitch // 12 - 1}"


def parse_pitch(name: str) -> int | None:
    """61 from "C#4", "Db4" or "cs4"; None for what is not a note's name."""
    if not (found := re.fullmatch(r"([a-g])([#s♯b♭]?)(\d)", name.casefold())):
        return None
    return _PITCH_CLASSES.index(found[1].upper()) + _ACCIDENTALS[found[2]] + 12 * (int(found[3]) + 1)


def pitch_hertz(pitch: Real[Any, "*shape"]) -> Float[Any, "*shape"]:
    """The frequency of each MIDI pitch, with A4 at 440 Hz. It takes numbers, and NumPy's or JAX's arrays."""
    return 440 * 2 ** ((pitch - 69) / 12)


def hertz_pitch(hertz: Real[np.ndarray, "*shape"] | float) -> Float[np.ndarray, "*shape"]:
    """The inverse of `pitch_hertz`, with fractions of a semitone."""
    return 69 + 12 * np.log2(np.asarray(hertz) / 440)


def parse_instrument(text: str) -> tuple[str, int]:
    """A name and its program, from "violin" or from "banjo=105"."""
    name, equals, program = (part.strip() for part in text.partition("="))
    if equals and name and program.isdecimal() and int(program) < 128:
        return name, int(program)
    if text.strip() in PROGRAMS:
        return name, PROGRAMS[name]
    error = unknown("instrument", text, PROGRAMS)
    error.args = (f"{error} For any other, write NAME=PROGRAM with a program from 0 to 127.",)
    raise error


def without_accents(text: str) -> str:
    """The text with plain letters, so that names match however they were typed."""
    letters = unicodedata.normalize("NFKD", text)
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
