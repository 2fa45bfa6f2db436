"""Singing is stored as songs are, with the voice's pitch curve. A song's name starts with its kind."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxslots.data.singing import pitch_curves
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.music.instruments import VOICE


class SingingBuilder(SongBuilder):
    """A split of sung songs, speech and instrumentals. Its makers return the results of `labelled`."""

    arrays: ClassVar = {**SongBuilder.arrays, "pitch": (None, np.float32)}


def labelled(kind: str, song: Song) -> Song:
    """The song under the name "KIND/NAME", with a pitch curve. One that it lacks is tracked in its voice stem."""
    pitch = song.pitch
    if pitch is None:
        pitch = pitch_curves.track(song.stems[VOICE]) if VOICE in song.stems else np.zeros(1, np.float32)
    return dataclasses.replace(song, name=f"{kind}/{song.name}", notes=None, pitch=pitch)
