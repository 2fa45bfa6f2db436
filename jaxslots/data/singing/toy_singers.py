"""Made-up voices over made-up songs, for tests and first tries."""

import functools

from jaxslots.data.singing.mixtures import RENDERED, SUNG
from jaxslots.data.singing.singing_builder import SingingBuilder, labelled
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import Maker
from jaxslots.data.songs.toy_songs import toy_song
from jaxslots.data.speech.toy_speakers import toy_voice
from jaxslots.data.splits import SPLITS
from jaxslots.io import files
from jaxslots.io.audio import RATE
from jaxslots.music.instruments import VOICE

_SONGS = {"train": 9, "validation": 3, "test": 3}


class ToySingers(SingingBuilder):
    """Buzzing vowels over bass, piano, flute and drums. Every third song is an instrumental."""

    def __init__(self, data_dir: files.PathLike, split: str) -> None:
        super().__init__(data_dir, split, {})

    def makers(self) -> list[Maker]:
        first = 300 * SPLITS.index(self._split)
        return [functools.partial(_song, first + number) for number in range(_SONGS[self._split])]


def _song(seed: int) -> Song:
    song = toy_song(seed)
    if seed % 3 == 2:
        return labelled(RENDERED, song)
    return labelled(
        SUNG, Song(song.name, {**song.stems, VOICE: toy_voice(seed, song.info.samples / RATE)}, None)
    )
