"""Single notes, from a SoundFont through FluidSynth or from sums of sinusoids."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxslots.dsp import acoustics
from jaxslots.music import note_table
from jaxslots.music.names import pitch_hertz
from jaxslots.music.parts import Part
from jaxslots.music.synthesis.player import Player

FLUIDSYNTH_RATE = 44_100
_LATENCY_SECONDS = 64 / FLUIDSYNTH_RATE  # Of FluidSynth's command, with which the MusicSlots paper rendered.
# Of Debian's fluid-soundfont-gm, musescore-general-soundfont and timgm6mb-soundfont.
DEBIAN_SOUNDFONTS = tuple(
    Path("/usr/share/sounds", name)
    for name in ("sf2/FluidR3_GM.sf2", "sf3/MuseScore_General_Full.sf3", "sf2/TimGM6mb.sf2")
)


def installed_soundfonts() -> list[Path]:
    """Those of Debian's SoundFonts that are on this machine."""
    return [font for font in DEBIAN_SOUNDFONTS if font.exists()]


def keystroke(program: int, pitch: int, velocity: int, seconds: float, cents: float = 0.0) -> Part:
    """One note of a General MIDI program."""
    keys = note_table.table(_LATENCY_SECONDS, _LATENCY_SECONDS + seconds, pitch, velocity)
    return Part(program, keys, np.zeros((0, 3)), np.array([[0, cents / 100]]))


def render_keystrokes(
    soundfont: Path, keystrokes: Iterable[Part], effects: bool
) -> Float[np.ndarray, "notes samples"]:
    """A second of the left channel of each, played alone. `effects` keeps the font's reverb and chorus."""
    with contextlib.closing(Player(soundfont, rate=FLUIDSYNTH_RATE)) as player:
        return np.stack(
            [player.play_stereo(soundfont, [its], 1, (0, 0), effects)[0][0] for its in keystrokes]
        )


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
        depth, speed = rng.choice([0, 8, 25]), 2 * np.pi * rng.uniform(4.5, 7)
        cents += depth * np.sin(speed * seconds + rng.uniform(0, 7))
        cents += rng.normal(0, 20) * np.exp(-seconds / 0.08)
    phase = 2 * np.pi * np.cumsum(2 ** (cents / 1200)) / rate
    angles = (hertz[:, None] * phase + rng.uniform(0, 7, (len(order), 1))).astype(np.float32)
    note = (levels * np.sin(angles)).sum(0)

    noise = acoustics.random_noise(rng, rate, length) * note.std()
    if struck:
        note += noise * 10 ** (rng.uniform(-25, 5) / 20) * np.exp(-seconds / rng.uniform(0.02, 0.15))
    else:
        note += noise * 10 ** (rng.uniform(-45, -18) / 20)
    attack = 0.003 if struck else rng.uniform(0.01, 0.15)
    release = np.exp(-np.maximum(seconds - rng.uniform(0.3, 2.5), 0) / 0.06)
    return (note * -np.expm1(-seconds / attack) * release).astype(np.float32)
