"""Notes of many timbres, tunings and lengths: rendered, synthetic and recorded."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxslots.data import report, sources
from jaxslots.errors import JaxslotsError
from jaxslots.inference.onset import find_onset
from jaxslots.io import audio as audio_io
from jaxslots.music.bank import FLUIDR3, MEL, ONSET, NoteBank
from jaxslots.music.names import NAMED_INSTRUMENTS, PIANO_PITCHES, pitch_hertz
from jaxslots.music.synthesis import single_notes, waves
from jaxslots.music.synthesis.waves import Wave

# Instrument, General MIDI programs, lowest and highest pitch, and notes to render from each SoundFont.
# An empty name is for sounds too close to a named instrument to be called either that or "other".
_RENDERED = (
    ("piano", (0, 0, 1), 21, 108, 380),
    ("violin", (40, 40, 41, 110), 55, 100, 260),
    ("flute", (73,), 59, 98, 160),
    ("guitar", (24, 25, 26, 27), 40, 84, 160),
    ("", (42, 48), 36, 84, 70),
    ("", (74, 75), 60, 96, 40),
    ("other", (4, 5, 6, 11, 22, 46), 43, 91, 130),
    ("other", (52, 53, 56, 60, 65, 68, 69, 71), 52, 84, 170),
    ("other", (32, 33, 57, 58, 66, 70), 31, 62, 90),
)
# Recordings are held out by pitch class, so that no take of a test note is used in training and the test
# notes still form octaves, fifths and thirds.
HELD_OUT = {"test": (0, 4, 7, 10), "validation": (2, 6, 9)}
_TRANSPOSITIONS = 12
_MOST_CENTS = 45
_LENGTH = MEL.samples - ONSET


@dataclasses.dataclass(frozen=True)
class Note:
    """One note for a bank: its sound, its MIDI pitch, how far out of tune it is, and its split."""

    waveform: Wave  # At the bank's rate, from the onset on.
    pitch: int
    instrument: str
    cents: float
    split: str = "train"
    recorded: bool = False


def _random_cents(rng: np.random.Generator) -> float:
    return float(np.clip(rng.normal(0, rng.choice([3, 22])), -_MOST_CENTS, _MOST_CENTS))


def _random_split(rng: np.random.Generator) -> str:
    return str(rng.choice(["train", "validation", "test"], p=[0.9, 0.05, 0.05]))


def _recolour(rng: np.random.Generator, waveform: Wave) -> Wave:
    """Moves each partial by a few decibels, as another instrument or another spot in a room would."""
    return waves.equalised(rng, waveform[:_LENGTH], MEL.rate, rng.uniform(0, 4), knots=30)


def packaged_notes(rng: np.random.Generator) -> Iterator[Note]:
    """The notes of the packaged bank, each in a random split."""
    bank = NoteBank.load(FLUIDR3)
    for waveform, pitch, instrument in zip(bank.waveforms, bank.pitch, bank.instrument, strict=True):
        yield Note(waveform[ONSET:], int(pitch), bank.instruments[instrument], 0.0, _random_split(rng))


def rendered_notes(rng: np.random.Generator, soundfont: Path) -> Iterator[Note]:
    """Notes of random pitch, velocity and length, played on a SoundFont's instruments."""
    strokes, labels = [], []
    for instrument, programs, lowest, highest, count in _RENDERED:
        for program in rng.choice(programs, count).tolist():
            pitch, velocity = rng.integers((lowest, 35), (highest + 1, 128)).tolist()
            seconds, cents = rng.uniform(0.25, 2.0), _random_cents(rng)
            strokes.append(single_notes.keystroke(program, pitch, velocity, seconds, cents))
            labels.append((pitch, instrument, cents))
    for sound, label in zip(single_notes.render_keystrokes(soundfont, strokes, False), labels, strict=True):
        waveform = _recolour(rng, audio_io.resample(sound, single_notes.FLUIDSYNTH_RATE, MEL.rate))
        yield Note(waveform, *label, _random_split(rng))


def synthetic_notes(rng: np.random.Generator, count: int) -> Iterator[Note]:
    """`count` notes of random pitch and timbre, which have no instrument's name."""
    for _ in range(count):
        pitch, cents = round(rng.triangular(PIANO_PITCHES[0], 68, PIANO_PITCHES[-1])), _random_cents(rng)
        waveform = single_notes.random_note(rng, pitch + cents / 100, MEL.rate, _LENGTH)
        yield Note(waveform, pitch, "", cents, _random_split(rng))


def recording_files(folder: Path) -> dict[Path, tuple[str, int]]:
    """The instrument and the pitch of each file named `<instrument>_<MIDI pitch>[_anything]`, at any depth."""
    found = {}
    for path in sorted(sources.find_audio(folder)):
        if name := re.fullmatch(r"([a-z][a-z_]*)_(\d{2,3})(_.*)?", path.stem.lower()):
            found[path] = name[1] if name[1] in NAMED_INSTRUMENTS else "other", int(name[2])
        else:
            report.skip(f"{path}: it is not named like violin_060.flac")
    if not found:
        raise JaxslotsError(f"data.path: {folder} has no notes named like violin_060.flac")
    return found


def recorded_notes(folder: Path) -> Iterator[Note]:
    """Recorded notes as they are. One that cannot be read or used is reported and skipped."""
    for path, (instrument, pitch) in recording_files(folder).items():
        with report.skipping():
            if pitch not in PIANO_PITCHES:
                raise JaxslotsError(f"{path}: pitch {pitch} is off the piano's keyboard")
            waveform = audio_io.read(path).mono(MEL.rate)
            waveform = waveform[find_onset(waveform, MEL.rate) :]
            if abs(cents := _tuning(waveform, pitch)) > 50:
                raise JaxslotsError(f"{path}: it is nearer to another pitch than to {pitch}")
            split = next((name for name, classes in HELD_OUT.items() if pitch % 12 in classes), "train")
            yield Note(waveform, pitch, instrument, cents, split, recorded=True)


def _tuning(waveform: Wave, pitch: int) -> float:
    """The offset in cents at which the first partials hold the most power."""
    size, cents = 2**17, np.arange(-80, 81)
    power = np.abs(np.fft.rfft(waveform[:_LENGTH], size)) ** 2
    partials = pitch_hertz(pitch + cents / 100)[:, None] * np.arange(1, 5)
    held = np.interp(partials, np.fft.rfftfreq(size, 1 / MEL.rate), power, right=0).sum(1)
    return float(cents[held.argmax()])


def transposed(rng: np.random.Generator, note: Note) -> Iterator[Note]:
    """Variants of a recorded note, up to three semitones away."""
    for _ in range(_TRANSPOSITIONS):
        pitch, cents = note.pitch + int(rng.integers(-3, 4)), _random_cents(rng)
        if pitch in PIANO_PITCHES:
            speed = 2 ** ((pitch - note.pitch + (cents - note.cents) / 100) / 12)
            waveform = _recolour(rng, audio_io.resample(note.waveform, MEL.rate * speed, MEL.rate))
            yield dataclasses.replace(note, waveform=waveform, pitch=pitch, cents=cents)
