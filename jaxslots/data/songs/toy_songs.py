"""Made-up songs that need no download and no synthesiser, for tests and first tries."""

import numpy as np
from jaxtyping import Float

from jaxslots.data.builder import Identity, Settings
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.data.splits import toy_seeds
from jaxslots.io.audio import RATE
from jaxslots.music import note_table
from jaxslots.music.instruments import CLASS_PROGRAMS, DRUMS, INSTRUMENTS
from jaxslots.music.names import pitch_hertz
from jaxslots.music.parts import Part
from jaxslots.music.sample_bank import Patch, SampleBank
from jaxslots.music.synthesis.sampling import sample_of

_SECONDS = 6
# Pitches, the partials' amplitudes and the decay in nepers a second.
_PLAYERS = {
    "bass": (range(33, 46), (1, 0.6, 0.3, 0.1), 2.0),
    "piano": (range(55, 72), (0.6, 0.4, 0.3, 0.2, 0.15, 0.1), 4.0),
    "flute": (range(74, 88), (0.5, 0.05), 0.0),
    "drums": ((36, 42), (), 30.0),
}


class ToySongs(SongBuilder):
    """Made-up songs of bass, piano, flute and drums."""

    def find(self, split: str, data: Settings) -> Identity:
        self.items, self.read = toy_seeds(split), toy_song
        return {}


def toy_song(seed: int) -> Song:
    """A few seconds of two to four made-up instruments, with their stems and notes."""
    rng = np.random.default_rng(seed)
    beat, stems, notes = rng.uniform(0.25, 0.4), {}, []
    for name in rng.permutation(list(_PLAYERS))[: rng.integers(2, len(_PLAYERS) + 1)]:
        instrument, onsets = INSTRUMENTS.index(name), np.arange(0.1, _SECONDS - beat, beat)
        onsets = onsets[rng.random(len(onsets)) < 0.7]
        pitches = rng.choice(_PLAYERS[name][0], len(onsets))
        notes.append(note_table.table(onsets, onsets + 0.8 * beat, pitches, 100, instrument))
        stems[instrument] = np.zeros(_SECONDS * RATE, np.float32)
        for onset, pitch in zip(onsets, pitches, strict=True):
            sound = toy_note(rng, name, pitch, 0.8 * beat)
            stems[instrument][round(onset * RATE) :][: len(sound)] += sound
    return Song(f"toy-{seed}", stems, note_table.join(notes))


def toy_parts(seed: int) -> list[Part]:
    """The notes of a `toy_song`."""
    notes, still = note_table.join([toy_song(seed).notes]), (np.zeros((0, 3)), np.zeros((0, 2)))  # type: ignore[list-item]
    return [
        Part(CLASS_PROGRAMS[INSTRUMENTS[instrument]][0], notes[notes["instrument"] == instrument], *still)
        for instrument in np.unique(notes["instrument"])
    ]


def toy_bank() -> SampleBank:
    """The made-up instruments, for the sampler."""
    rng, patches = np.random.default_rng(0), []
    for name, (pitches, *_) in _PLAYERS.items():
        waves = {
            pitch: toy_note(rng, name, pitch, 0.6).astype(np.float32)
            for pitch in {*pitches[::4], pitches[-1]}
        }
        samples = [sample_of(wave, RATE, 0.3, pitch, 100, 0.005) for pitch, wave in sorted(waves.items())]
        patches.append(Patch(CLASS_PROGRAMS[name][0], False, samples))
    return SampleBank(RATE, patches)


def toy_note(
    rng: np.random.Generator, name: str, pitch: int, seconds: float
) -> Float[np.ndarray, " samples"]:
    """One note, at RATE, of "bass", "piano", "flute" or "drums"."""
    _, partials, decay = _PLAYERS[name]
    time = np.arange(round(seconds * RATE)) / RATE
    if name == INSTRUMENTS[DRUMS]:
        noise = rng.normal(size=len(time) + 1)
        wave = np.sin(2 * np.pi * 70 * time) + 0.3 * noise[1:] if pitch == 36 else 0.5 * np.diff(noise)
    else:
        wave = np.dot(
            partials, np.sin(2 * np.pi * pitch_hertz(pitch) * np.outer(np.arange(1, len(partials) + 1), time))
        )
    return 0.2 * wave * np.exp(-decay * time) * np.clip(np.minimum(time, seconds - time) / 0.005, 0, 1)
