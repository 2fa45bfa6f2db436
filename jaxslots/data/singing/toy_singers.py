"""Made-up voices over made-up songs, for tests and first tries."""

from jaxslots.data.builder import Identity, Settings
from jaxslots.data.singing.mixtures import RENDERED, SUNG
from jaxslots.data.singing.sung_songs import SingingBuilder, labelled
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.toy_songs import toy_song
from jaxslots.data.speech.toy_speakers import toy_voice
from jaxslots.data.splits import toy_seeds
from jaxslots.io.audio import RATE
from jaxslots.music.instruments import VOICE


class ToySingers(SingingBuilder):
    """Buzzing vowels over bass, piano, flute and drums. Every third song is an instrumental."""

    def find(self, split: str, data: Settings) -> Identity:
        self.items, self.read = toy_seeds(split, (9, 3, 3), 300), toy_sung_song
        return {}


def toy_sung_song(seed: int) -> Song:
    """With its pitch curve."""
    song = toy_song(seed)
    if seed % 3 == 2:
        return labelled(RENDERED, song)
    voice = toy_voice(seed, song.info.samples / RATE)
    return labelled(SUNG, Song(song.name, {**song.stems, VOICE: voice}, None))
