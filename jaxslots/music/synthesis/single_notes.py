"""Single notes, from a SoundFont through FluidSynth or from sums of sinusoids."""

import dataclasses
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import mido
import numpy as np
import soundfile
from jaxtyping import Float

from jaxslots.dsp import augmentation
from jaxslots.errors import JaxslotsError
from jaxslots.music.names import pitch_hertz

FLUIDSYNTH_RATE = 44_100
# Of Debian's fluid-soundfont-gm, musescore-general-soundfont and timgm6mb-soundfont.
DEBIAN_SOUNDFONTS = tuple(
    Path("/usr/share/sounds", name)
    for name in ("sf2/FluidR3_GM.sf2", "sf3/MuseScore_General_Full.sf3", "sf2/TimGM6mb.sf2")
)

_SPACING_SECONDS = 2
_TICKS_PER_SECOND = 1000


@dataclasses.dataclass(frozen=True)
class Keystroke:
    """One note to render: its General MIDI program, pitch, velocity, length and detuning."""

    program: int
    pitch: int
    velocity: int
    seconds: float
    cents: float = 0.0


def installed_soundfonts() -> list[Path]:
    """Those of Debian's SoundFonts that are on this machine."""
    return [font for font in DEBIAN_SOUNDFONTS if font.exists()]


def check_soundfont(path: Path) -> None:
    """FluidSynth would fall back on the system's default font without a word."""
    with path.open("rb") as file:
        if file.read(12)[8:] != b"sfbk":
            raise JaxslotsError(f"{path}: not a SoundFont (.sf2 or .sf3)")


def render_keystrokes(
    soundfont: Path, keystrokes: Sequence[Keystroke], seconds: float, *, effects: bool
) -> Float[np.ndarray, "notes samples"]:
    """The left channel of each note, played alone. `effects` keeps the default reverb and chorus."""
    if not shutil.which("fluidsynth"):
        raise JaxslotsError("FluidSynth is not installed; on Debian or Ubuntu: apt-get install fluidsynth")
    check_soundfont(soundfont)
    if effects and len(keystrokes) > 1:  # Reverb and chorus would carry state from note to note.
        return np.concatenate([render_keystrokes(soundfont, [k], seconds, effects=True) for k in keystrokes])
    with tempfile.TemporaryDirectory() as folder:
        score, sound = Path(folder, "notes.mid"), Path(folder, "notes.wav")
        _score(keystrokes).save(score)
        options = ["-o", "synth.dynamic-sample-loading=1", "-o", "synth.default-soundfont="]
        options += [] if effects else ["-R", "0", "-C", "0"]
        options += ["-O", "float", "-r", str(FLUIDSYNTH_RATE), "-F", str(sound)]
        result = subprocess.run(
            ["fluidsynth", "-niq", *options, soundfont.absolute(), score], capture_output=True, text=True
        )
        if result.returncode or "Failed to load" in result.stderr or not sound.exists():
            reason = (result.stderr.strip().splitlines() or ["no message"])[0]
            raise JaxslotsError(f"{soundfont}: FluidSynth failed ({reason})")
        starts = [i * _SPACING_SECONDS * FLUIDSYNTH_RATE for i in range(len(keystrokes))]
        frames = round(seconds * FLUIDSYNTH_RATE)
        return np.stack([soundfile.read(sound, frames, at, dtype="float32")[0][:, 0] for at in starts])


def _score(keystrokes: Sequence[Keystroke]) -> mido.MidiFile:
    track, program = mido.MidiTrack(), None
    for stroke in keystrokes:
        held = round(stroke.seconds * _TICKS_PER_SECOND)
        rest = _SPACING_SECONDS * _TICKS_PER_SECOND - held
        if stroke.program != program:
            program = stroke.program
            track.append(mido.Message("program_change", program=program))
        track.append(mido.Message("pitchwheel", pitch=round(stroke.cents / 200 * 8192)))
        track.append(mido.Message("note_on", note=stroke.pitch, velocity=stroke.velocity))
        track.append(mido.Message("note_off", note=stroke.pitch, time=held))
        track.append(mido.Message("control_change", control=120, time=rest - 100))  # All sound off.
        track.append(mido.MetaMessage("marker", time=100))
    return mido.MidiFile(ticks_per_beat=_TICKS_PER_SECOND // 2, tracks=[track])  # 120 beats a minute.


def random_note(
    rng: np.random.Generator, pitch: float, rate: int, length: int
) -> Float[np.ndarray, " length"]:
    """A note of no real instrument, struck or sustained, with a timbre drawn at random."""
    seconds = np.arange(length, dtype=np.float32) / rate
    struck = rng.random() < 0.4
    order = np.arange(1, 41)
    stiffness = 10 ** (rng.uniform(-4.6, -3.6) + max(pitch - 48, 0) / 32) if struck else 0.0
    ratios = order * np.sqrt((1 + stiffness * order**2) / (1 + stiffness))
    ratios = ratios[ratios * pitch_hertz(pitch) < 0.48 * rate]
    hertz, order = ratios * pitch_hertz(pitch), order[: len(ratios)]

    db = -rng.uniform(3, 14) * np.log2(order) + rng.normal(0, rng.uniform(2, 7), len(order))
    db[0] -= rng.uniform(0, 25) * (rng.random() < 0.6 and pitch < 60)  # Bodies radiate little bass.
    db[1::2] -= rng.uniform(5, 20) * (rng.random() < 0.1)  # A stopped pipe.
    drift = rng.normal(0, 2, (len(order), 1)) * np.sin(rng.uniform(1, 12, (len(order), 1)) * seconds)
    fall = rng.uniform(3, 25) * (1 + hertz / 1500) if struck else np.zeros(len(order))
    levels = np.exp(((db[:, None] + drift - fall[:, None] * seconds) * np.log(10) / 20).astype(np.float32))

    cents = np.zeros(length)
    if not struck:
        cents += rng.choice([0, 8, 25]) * np.sin(
            2 * np.pi * rng.uniform(4.5, 7) * seconds + rng.uniform(0, 7)
        )
        cents += rng.normal(0, 20) * np.exp(-seconds / 0.08)
    phase = 2 * np.pi * np.cumsum(2 ** (cents / 1200)) / rate
    angles = (hertz[:, None] * phase + rng.uniform(0, 7, (len(order), 1))).astype(np.float32)
    note = (levels * np.sin(angles)).sum(0)

    noise = augmentation.random_noise(rng, rate, length) * note.std()
    if struck:
        note += noise * 10 ** (rng.uniform(-25, 5) / 20) * np.exp(-seconds / rng.uniform(0.02, 0.15))
    else:
        note += noise * 10 ** (rng.uniform(-45, -18) / 20)
    attack = 0.003 if struck else rng.uniform(0.01, 0.15)
    release = np.exp(-np.maximum(seconds - rng.uniform(0.3, 2.5), 0) / 0.06)
    return (note * -np.expm1(-seconds / attack) * release).astype(np.float32)
