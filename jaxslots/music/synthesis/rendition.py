"""A song's parts as one stem for each instrument class: as written, or varied at random."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxslots.io import audio as audio_io
from jaxslots.music import note_table
from jaxslots.music.instruments import CLASS_PROGRAMS, DRUM_PROGRAM, DRUMS, INSTRUMENTS, PROGRAM_CLASS
from jaxslots.music.note_table import NoteTable
from jaxslots.music.parts import Part, sounding_notes
from jaxslots.music.sample_bank import RECORDED_SHARE
from jaxslots.music.synthesis import player
from jaxslots.music.synthesis.recorded import Recorded

Stems = dict[int, Float[np.ndarray, " samples"]]

DRUM_KEYS = range(35, 82)  # Outside General MIDI's, every kit has sounds of its own.
KITS = (0, 0, 0, 8, 16, 24, 25, 32, 40)
_DEFAULT_SENDS = (40, 0)  # General MIDI's.
_BASS_UNDER, _TAIL_SECONDS = 48, 1.0
_INAUDIBLE = 10 ** (-50 / 20)  # A stem's peak, against the loudest stem's.
# The pitches on which a class may stand in for another.
RANGES = {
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
class StemSettings:
    """How one stem is played."""

    soundfont: Path
    sends: tuple[int, int] = _DEFAULT_SENDS
    # The keys are played this much lower and the sound is sped up to match, which gives another timbre.
    semitones: int = 0
    cents: float = 0.0
    recorded: Recorded | None = None  # It plays in place of the SoundFont.
    seed: int = 0  # Of its takes, its amplifier and its level.


def choose_excerpt(
    rng: np.random.Generator, parts: Sequence[Part], most_seconds: float, take: int, takes: int
) -> tuple[float, float, list[Part]]:
    """Its start, its seconds and the parts that play in it. With no `takes`, it is the middle of the song."""
    onsets = np.sort(np.concatenate([part.keys["onset"] for part in parts]))
    end = max(part.keys["offset"].max() for part in parts) + _TAIL_SECONDS
    if takes:  # Each starts in a stretch of its own, just before some note.
        start = onsets[int((take + rng.random()) / takes * len(onsets))] - rng.uniform(0, 1)
        start = max(0, min(start, end - most_seconds))
    else:
        start = max(0, (end - most_seconds) / 2)
    seconds = min(most_seconds, end - start)
    excerpts = (part.excerpt(start, start + seconds) for part in parts)
    return start, seconds, [part for part in excerpts if len(part.keys)]


def random_stem_settings(
    rng: np.random.Generator, soundfonts: Sequence[Path], recorded: Mapping[int, Sequence[Recorded]]
) -> list[StemSettings]:
    """One for each class, at times with one of its `recorded` instruments. Each is a little off the band's tuning."""
    tuning, fonts = rng.normal(0, rng.choice([0, 18])), rng.choice(len(soundfonts), len(INSTRUMENTS))
    settings = [
        StemSettings(
            soundfonts[font],
            sends=(int(rng.integers(100)), int(rng.integers(100))) if rng.random() < 0.15 else (0, 0),
            semitones=int(rng.integers(-3, 4)) * (rng.random() < 0.5),
            cents=float(np.clip(tuning + rng.normal(0, 4), -40, 40)),
        )
        for font in fonts
    ]
    for instrument, choices in sorted(recorded.items()):
        if rng.random() < RECORDED_SHARE:
            chosen, seed = choices[int(rng.integers(len(choices)))], int(rng.integers(2**32))
            settings[instrument] = dataclasses.replace(settings[instrument], recorded=chosen, seed=seed)
    return settings


def _span(parts: Sequence[Part]) -> Float[np.ndarray, "2"]:
    """The lowest and the highest pitch of these parts, but for a few."""
    return np.percentile(np.concatenate([part.keys["pitch"] for part in parts]), (5, 95))


@functools.cache
def _able(low: float, high: float) -> list[str]:
    """The classes that could play these pitches."""
    return [name for name, (lowest, highest) in RANGES.items() if lowest <= low and high <= highest]


def recast(rng: np.random.Generator, program: int, low: float, high: float, transposition: int) -> int:
    """Often the same program, or else another of its class or of a class that can play these pitches.

    Drum kit k is DRUM_PROGRAM + k.
    """
    chance = rng.random()
    if program >= DRUM_PROGRAM:
        return DRUM_PROGRAM + KITS[rng.integers(len(KITS))] if chance < 0.7 else program
    name = INSTRUMENTS[PROGRAM_CLASS[program]]
    if chance < 0.25 and (able := _able(low + transposition, high + transposition)):
        name = able[rng.integers(len(able))]
    return CLASS_PROGRAMS[name][rng.integers(len(CLASS_PROGRAMS[name]))] if chance < 0.45 else program


def orchestrate(rng: np.random.Generator, parts: Sequence[Part]) -> list[Part]:
    """Gives each part of a piece for one instrument to a class of its own, and at times the low notes to a bass."""
    band = []
    for part in parts:
        if (low := part.keys["pitch"] < _BASS_UNDER).any() and not low.all() and rng.random() < 0.6:
            bass = dataclasses.replace(
                part, keys=part.keys[low], program=int(rng.choice(CLASS_PROGRAMS["bass"]))
            )
            band.append(bass.moved(-12 * (np.median(bass.keys["pitch"]) > 41)))
            part = dataclasses.replace(part, keys=part.keys[~low])
        name = rng.choice(_able(*_span([part])) or [INSTRUMENTS[part.instrument]])
        band.append(dataclasses.replace(part, program=int(rng.choice(CLASS_PROGRAMS[name]))))
    return band


def rearrange(
    rng: np.random.Generator, parts: Sequence[Part], transposition: int | None = None
) -> list[Part]:
    """Transposes the song, and gives some parts to another program of their class or to another class."""
    transposition, programs = int(rng.integers(-3, 5)) if transposition is None else transposition, {}
    for program in sorted({part.program for part in parts} - {DRUM_PROGRAM}):
        low, high = _span([part for part in parts if part.program == program])
        programs[program] = recast(rng, program, low, high, transposition)
    kit = int(rng.choice(KITS))
    return [
        dataclasses.replace(part, kit=kit if rng.random() < 0.7 else part.kit)
        if part.program == DRUM_PROGRAM
        else dataclasses.replace(part.moved(transposition), program=programs[part.program])
        for part in parts
    ]


def render(
    synth: player.Player,
    parts: Sequence[Part],
    stem_settings: Sequence[StemSettings],
    seconds: float,
    rate: int,
    pedal: bool,
) -> tuple[Stems, NoteTable]:
    """The audible stems, and the notes that sound in them."""
    stems, notes, length = {}, {}, round(seconds * rate)
    for instrument in sorted({part.instrument for part in parts}):
        settings, own = stem_settings[instrument], [part for part in parts if part.instrument == instrument]
        speed, shift = 2 ** ((settings.semitones + settings.cents / 100) / 12), settings.semitones
        if instrument == DRUMS:
            own = [dataclasses.replace(p, keys=p.keys[np.isin(p.keys["pitch"], DRUM_KEYS)]) for p in own]
            shift = 0
        moved, lasting = [part.moved(-shift, speed) for part in own], seconds * speed + 0.01
        if settings.recorded is None:
            sound, played = synth.play(settings.soundfont, moved, lasting, settings.sends)
        else:
            sound, played = settings.recorded.play(np.random.default_rng(settings.seed), moved, lasting)
        stems[instrument] = audio_io.resample(sound, player.RATE * speed, rate)[:length]
        notes[instrument] = sounding_notes([part.moved(shift, 1 / speed) for part in played], pedal)
    _level_recordings(stems, stem_settings)
    peaks = {instrument: np.abs(stem).max() for instrument, stem in stems.items() if len(notes[instrument])}
    audible = [instrument for instrument, peak in peaks.items() if peak > _INAUDIBLE * max(peaks.values())]
    return {i: stems[i] for i in audible}, note_table.join(notes[i] for i in audible)


def _level_recordings(stems: Stems, stem_settings: Sequence[StemSettings]) -> None:
    """Scales each stem that recordings played, in place, to peak about as high as the SoundFonts' louder stems."""

    def level(stem: np.ndarray) -> float:
        return float(np.sqrt(np.mean(stem**4) / (np.mean(stem**2) + 1e-20)))  # Rests do not lower it.

    levels = [level(stem) for i, stem in stems.items() if stem_settings[i].recorded is None and stem.any()]
    usual = np.percentile(levels or [0.1], 75)
    for instrument, stem in stems.items():
        if (settings := stem_settings[instrument]).recorded is not None and stem.any():
            db = np.random.default_rng(settings.seed).normal(5 if instrument == DRUMS else 0, 3)
            stem *= usual * 10 ** (db / 20) / level(stem)
