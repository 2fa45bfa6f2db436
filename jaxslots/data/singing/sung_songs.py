"""Songs with a voice stem; and to mix with them, speech, recorded instrumentals and rendered MIDI files.

They are stored as songs are, with the voice's pitch curve. A song's name starts with its kind.
"""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from jaxslots.data import sources
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.singing import pitch_curves, recordings
from jaxslots.data.singing.mixtures import INSTRUMENTAL, RENDERED
from jaxslots.data.singing.recordings import Recording
from jaxslots.data.songs import mix_detection
from jaxslots.data.songs.midi_songs import SongRenderer
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.errors import JaxslotsError
from jaxslots.music.instruments import VOICE

_RENDERING = {"renditions": 2, "rendition_seconds": 12.0, "held_out_seconds": 90.0, "pedal": True}
_EXPRESSION = 0.6  # An instrument with vibrato is what is most like a voice.


class SingingBuilder(SongBuilder):
    """A split of sung songs, speech and instrumentals. Its `read` returns a result of `labelled`."""

    arrays: ClassVar = {**SongBuilder.arrays, "pitch": (None, np.float32)}


def labelled(kind: str, song: Song) -> Song:
    """The song under the name "KIND/NAME", with a pitch curve. One that it lacks is tracked in its voice stem."""
    pitch = song.pitch
    if pitch is None:
        pitch = pitch_curves.track(song.stems[VOICE]) if VOICE in song.stems else np.zeros(1, np.float32)
    return dataclasses.replace(song, name=f"{kind}/{song.name}", notes=None, pitch=pitch)


class SungSongs(SingingBuilder):
    """Songs with a voice stem, split by singer, with speech and instrumentals to mix them with."""

    settings = (
        *("path", "extra_paths", "held_out", "validation_singers", "test_singers"),
        *("speech_paths", "backing_paths", "midi_paths", "note_paths", "soundfonts"),
    )
    renderer: SongRenderer

    def find(self, split: str, data: Settings) -> Identity:
        found = recordings.songs(data, needs_voice=True) + recordings.extras(data, data.held_out)
        self.items: list[Any] = [its for its in found if its.split == split]
        identity: Identity = {"recordings": [its.identity for its in self.items]}
        if data.midi_paths:
            midis = sources.midi_splits(data.midi_paths, data.held_out, "data.midi_paths")[split]
            self.renderer = SongRenderer(
                midis, split, Settings(**vars(data), **_RENDERING, expression=_EXPRESSION)
            )
            self.items += self.renderer.items
            identity["rendered"] = self.renderer.songs_identity
        return identity

    def read(self, item: Any) -> Song:
        if isinstance(item, Recording):
            return _read(item)
        song = self.renderer.song(item)
        # General MIDI's voices are recordings of singers, but play chords, so they are neither voice nor backing.
        song.stems.pop(VOICE, None)
        return labelled(RENDERED, song)


def _read(recording: Recording) -> Song:
    recording.check()
    stems, _ = mix_detection.read_without_mixes(recording.stems)
    if recording.kind != INSTRUMENTAL and VOICE not in stems:
        raise JaxslotsError(f"{recording.name}: its voice stem holds the whole mix")
    pitch = recording.pitch(stems[VOICE]) if VOICE in stems else None
    return labelled(recording.kind, Song(recording.name, stems, None, pitch=pitch))
