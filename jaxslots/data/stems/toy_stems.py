"""Made-up stems in stereo, for tests and first tries."""

import numpy as np

from jaxslots.data.builder import Identity, Settings
from jaxslots.data.singing import pitch_curves
from jaxslots.data.singing.mixtures import MULTITRACK
from jaxslots.data.singing.sung_songs import labelled
from jaxslots.data.singing.toy_singers import toy_sung_song
from jaxslots.data.songs.song import Song, sum_stems
from jaxslots.data.splits import toy_seeds
from jaxslots.data.stems.stem_songs import StemBuilder
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import FULL_RATE, RATE
from jaxslots.music.instruments import BASS, DRUMS, OTHER, VOICE


class ToyStems(StemBuilder):
    """The toy singers' songs, with each instrument somewhere between left and right."""

    def find(self, split: str, data: Settings) -> Identity:
        self.items, self.read = toy_seeds(split, (9, 3, 3), 300), _song
        return {}


def _song(seed: int) -> Song:
    song, rng, stems = toy_sung_song(seed), np.random.default_rng(seed), []
    for instrument, sound in song.stems.items():
        wide = np.outer(audio_io.resample(sound, RATE, FULL_RATE), rng.uniform(0.4, 1, 2))
        stems.append((instrument if instrument in (VOICE, DRUMS, BASS) else OTHER, wide))
    pitch = None if song.pitch is None else pitch_curves.at_rate(song.pitch, FULL_RATE)
    return labelled(MULTITRACK, Song(f"toy-{seed}", sum_stems(stems), None, FULL_RATE, pitch))
