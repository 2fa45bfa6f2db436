"""Renders the recordings of `jaxslots.example` again. It needs Debian's fluidsynth, fluid-soundfont-gm and espeak-ng.

python notebooks/render_examples.py
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from jaxtyping import Float

import jaxslots
from jaxslots.io import audio as audio_io
from jaxslots.music import midi_writer, note_table
from jaxslots.music.bank import FLUIDR3, MEL, NoteBank
from jaxslots.music.instruments import INSTRUMENTS

Sound = Float[np.ndarray, " samples"]

SOUNDFONT = "/usr/share/sounds/sf2/FluidR3_GM.sf2"
RATE, TEMPO = 24_000, 120

CHORD = (("piano", 48), ("violin", 64), ("flute", 79))

# A bar: the bass's root, the piano's chord, and the tune as pitches and their beats.
BARS = (
    (36, (60, 64, 67), ((76, 1.5), (79, 0.5), (84, 1), (79, 1))),
    (33, (57, 60, 64), ((81, 1.5), (79, 0.5), (76, 2))),
    (41, (57, 60, 65), ((77, 1), (81, 1), (84, 1), (81, 1))),
    (31, (55, 59, 62), ((83, 1), (81, 0.5), (79, 0.5), (74, 2))),
    (33, (57, 60, 64), ((76, 1.5), (81, 0.5), (84, 1), (83, 1))),
    (38, (57, 62, 65), ((81, 1), (77, 1), (74, 1), (77, 1))),
    (31, (55, 59, 62), ((79, 1.5), (77, 0.5), (74, 1), (71, 1))),
    (36, (55, 60, 64), ((72, 3),)),
)
KICK, SNARE, HAT = 36, 38, 42

# An espeak-ng voice, its words a minute, the second at which it starts, and its words.
LINES = (
    ("en-gb", 150, 0.2, "The last train to the coast leaves at nine, so we should pack the bags before dinner."),
    ("en-us+steph2", 160, 0.7, "Warm the butter in a small pan, add two eggs, and stir them slowly with a fork."),
)  # fmt: skip


def chord() -> Sound:
    bank = NoteBank.load(FLUIDR3)
    rows = [
        (bank.instrument == bank.instruments.index(name)) & (bank.pitch == pitch) for name, pitch in CHORD
    ]
    return bank.waveforms[np.any(rows, 0)].sum(0)


def song(folder: Path) -> Sound:
    rows = []  # The beat, the length in beats, the pitch, the velocity and the instrument.
    for bar, (root, triad, tune) in enumerate(BARS):
        own = [(at, 0.9, root + up, 100, "bass") for at, up in ((0, 0), (1.5, 0), (2.5, 7))]
        own += [(at, 1.3, pitch, 90, "piano") for at in (0, 2) for pitch in triad]
        starts = np.cumsum([0, *(beats for _, beats in tune)])
        own += [
            (at, 0.95 * beats, pitch, 80, "flute") for at, (pitch, beats) in zip(starts, tune, strict=False)
        ]
        own += [(at, 0.2, (KICK, SNARE)[at % 2], 100, "drums") for at in range(4)]
        own += [(at / 2, 0.2, HAT, 85 - 20 * (at % 2), "drums") for at in range(8)]
        rows += [(0.5 + 4 * bar + at, *rest, INSTRUMENTS.index(name)) for at, *rest, name in own]
    beat, length, *columns = np.transpose(rows)
    notes = note_table.table(beat * 60 / TEMPO, (beat + length) * 60 / TEMPO, *columns)
    (folder / "song.mid").write_bytes(midi_writer.to_midi(note_table.join([notes]), TEMPO))
    command = ["fluidsynth", "-niq", "-r", "48000", "-F", "song.wav", SOUNDFONT, "song.mid"]
    subprocess.run(command, cwd=folder, check=True)
    return audio_io.read(folder / "song.wav").mono(RATE)[: round((notes["offset"].max() + 0.5) * RATE)]


def voices(folder: Path) -> Float[np.ndarray, "voices samples"]:
    spoken = []
    for voice, speed, start, words in LINES:
        subprocess.run(
            ["espeak-ng", "-v", voice, "-s", str(speed), "-w", folder / "line.wav", words], check=True
        )
        sound = audio_io.read(folder / "line.wav").mono(RATE)
        spoken.append(np.pad(sound / sound.std(), (round(start * RATE), 0)))
    return np.stack([np.pad(sound, (0, max(map(len, spoken)) - len(sound))) for sound in spoken])


def main() -> None:
    soundfile.write(jaxslots.example("chord"), 0.8 * (sound := chord()) / np.abs(sound).max(), MEL.rate)
    with tempfile.TemporaryDirectory() as folder:
        for name, sound in (("song", song(Path(folder))), ("voices", voices(Path(folder)).sum(0))):
            scaled = 0.8 * sound / np.abs(sound).max()
            soundfile.write(jaxslots.example(name), scaled, RATE, "OPUS", compression_level=0.8)


if __name__ == "__main__":
    main()
