"""A song's parts as one stem for each instrument class: as written, or varied at random."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxslots.audio import io
from jaxslots.music import note_table, player
from jaxslots.music.instruments import CLASS_PROGRAMS, DRUM_PROGRAM, DRUMS, INSTRUMENTS
from jaxslots.music.note_table import NoteTable
from jaxslots.music.parts import Part, sounding_notes

Stems = dict[int, Float[np.ndarray, " samples"]]

_DRUM_KEYS = range(35, 82)  # Outside General MIDI's, every kit has sounds of its own.
_KITS = (0, 0, 0, 8, 16, 24, 25, 32, 40)
_DEFAULT_SENDS = (40, 0)  # General MIDI's.
_INAUDIBLE = 10 ** (-50 / 20)  # A stem's peak, against the loudest stem's.
# The pitches on which a class may stand in for another.
_RANGES = {
    **dict.fromkeys(("piano", "electric_piano", "organ", "strings", "harp", "synth_lead"), (30, 98)),
    **dict.fromkeys(("harpsichord", "clavinet", "accordion", "synth_pad", "brass"), (38, 88)),
    **dict.fromkeys(("acoustic_guitar", "electric_guitar", "voice", "saxophone", "ethnic"), (41, 84)),
    **dict.fromkeys(("violin", "flute", "chromatic_percussion", "pipe", "recorder"), (56, 96)),
    **dict.fromkeys(("viola", "clarinet", "trumpet", "oboe", "harmonica"), (51, 88)),
    **dict.fromkeys(("cello", "trombone", "horn", "bassoon"), (36, 74)),
    **dict.fromkeys(("bass", "contrabass", "tuba"), (24, 58)),
    "piccolo": (72, 104),
}


@dataclasses.dataclass(frozen=True)
class Voicing:
    """How one stem is played."""

    soundfont: Path
    sends: tuple[int, int] = _DEFAULT_SENDS
    # The keys are played this much lower and the sound is sped up to match, which gives another timbre.
    semitones: int = 0
    cents: float = 0.0


def random_voicings(rng: np.random.Generator, soundfonts: Sequence[Path]) -> list[Voicing]:
    """One for each class. The band shares a tuning, and each player is a little off it."""
    tuning, fonts = rng.normal(0, rng.choice([0, 18])), rng.choice(len(soundfonts), len(INSTRUMENTS))
    return [
        Voicing(
            soundfonts[font],
            sends=(int(rng.integers(100)), int(rng.integers(100))) if rng.random() < 0.15 else (0, 0),
            semitones=int(rng.integers(-3, 4)) * (rng.random() < 0.5),
            cents=float(np.clip(tuning + rng.normal(0, 4), -40, 40)),
        )
        for font in fonts
    ]


def rearrange(rng: np.random.Generator, parts: Sequence[Part]) -> list[Part]:
    """Transposes the song, and gives some parts to another program of their class or to another class."""
    transposition, programs = int(rng.integers(-3, 5)), {}
    for program in sorted({part.program for part in parts} - {DRUM_PROGRAM}):
        own = [part for part in parts if part.program == program]
        low, high = (
            np.percentile(np.concatenate([part.keys["pitch"] for part in own]), (5, 95)) + transposition
        )
        able = [name for name, (lowest, highest) in _RANGES.items() if lowest <= low and high <= highest]
        chance, name = rng.random(), INSTRUMENTS[own[0].instrument]
        if chance < 0.25 and able:
            name = able[rng.integers(len(able))]
        programs[program] = int(rng.choice(CLASS_PROGRAMS[name])) if chance < 0.45 else program
    kit = int(rng.choice(_KITS))
    return [
        dataclasses.replace(part, kit=kit if rng.random() < 0.7 else part.kit)
        if part.program == DRUM_PROGRAM
        else dataclasses.replace(part.moved(transposition), program=programs[part.program])
        for part in parts
    ]


def render(
    synth: player.Player,
    parts: Sequence[Part],
    voicings: Sequence[Voicing],
    seconds: float,
    rate: int,
    pedal: bool,
) -> tuple[Stems, NoteTable]:
    """The audible stems, and the notes that sound in them."""
    stems, notes, length = {}, {}, round(seconds * rate)
    for instrument in sorted({part.instrument for part in parts}):
        voicing, own = voicings[instrument], [part for part in parts if part.instrument == instrument]
        speed, shift = 2 ** ((voicing.semitones + voicing.cents / 100) / 12), voicing.semitones
        if instrument == DRUMS:
            own = [dataclasses.replace(p, keys=p.keys[np.isin(p.keys["pitch"], _DRUM_KEYS)]) for p in own]
            shift = 0
        sound, played = synth.play(
            voicing.soundfont,
            [part.moved(-shift, speed) for part in own],
            seconds * speed + 0.01,
            voicing.sends,
        )
        stems[instrument] = io.resample(sound, player.RATE * speed, rate)[:length]
        notes[instrument] = sounding_notes([part.moved(shift, 1 / speed) for part in played], pedal)
    peaks = {instrument: np.abs(stem).max() for instrument, stem in stems.items() if len(notes[instrument])}
    audible = [instrument for instrument, peak in peaks.items() if peak > _INAUDIBLE * max(peaks.values())]
    return {i: stems[i] for i in audible}, note_table.join(notes[i] for i in audible)
