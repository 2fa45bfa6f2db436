"""Which voices go over which band: the host's half of an example. `production` makes its sound in the step."""

import collections
import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from jaxslots.data.pipeline import Arrays, Draws, Example
from jaxslots.data.songs.song import PITCH_HOP, StoredSongs
from jaxslots.data.tape import Crop, Tape, crop_shape
from jaxslots.music.instruments import BASS, DRUMS, NO_INSTRUMENT, OTHER, VOICE

# A multitrack is a produced song whose stems are all known. A sung song or an instrumental may have a backing with no
# class, and its voice is dry.
SUNG, MULTITRACK, SPEECH, INSTRUMENTAL, RENDERED = "sung", "multitrack", "speech", "instrumental", "rendered"
BAND = (DRUMS, BASS, OTHER)

# A kind of song is drawn by these weights, times the root of its length in the data.
_VOICE_WEIGHTS = {SUNG: 1.0, MULTITRACK: 1.0, SPEECH: 0.25}
_BAND_WEIGHTS = {SUNG: 0.25, MULTITRACK: 1.0, INSTRUMENTAL: 0.4, RENDERED: 1.0}
# The shares of examples with the singer's own band, and with another's players.
_OWN_BAND, _GUESTS = 0.15, 0.4
_SEMITONES, _MOST_SEMITONES, _MOST_SPEED = 2.3, 5, 1.38  # The speed allows for the tuning of a voice too.


def kind_of(name: str) -> str:
    """Such as SUNG, from a stored song's name."""
    return name.partition("/")[0]


@dataclasses.dataclass(frozen=True)
class MixFormat:
    """An example gives `samples` of a voice, and of the three stems of BAND or, if not `split`, of their sum."""

    rate: int
    channels: int
    samples: int
    hop: int  # Of the pitch labels.
    split: bool
    remix: bool = False  # Voices over other songs' bands, transposed, at random levels.

    @property
    def taken(self) -> int:
        """The samples of a crop, before its speed is changed."""
        return PITCH_HOP * math.ceil(self.samples * _MOST_SPEED / PITCH_HOP) if self.remix else self.samples

    @property
    def tracks(self) -> int:
        """The most that a band has."""
        return 4 if self.split else 8 if self.remix else 16

    def arrays(self, resident: bool = False) -> Arrays:
        crop, dtype = crop_shape(self.channels, self.taken, resident)
        voices = 1 + self.remix  # The second sings along, or gives a soloist a melody.
        return {
            "voices": ((voices, *crop), dtype),
            "pitch": ((voices, -(-self.taken // PITCH_HOP)), np.float32),
            "band": ((self.tracks, *crop), dtype),
            "stem": ((self.tracks,), np.int32),  # Of each track, among BAND.
            "semitones": ((3,), np.float32),  # By which the two voices and the band are sped up.
            "is_dry": ((), np.bool_),  # The first voice.
            "is_split": ((), np.bool_),  # False if the last stem may hold drums and bass.
        }


class Mixtures(Draws):
    """`length` examples. Without `remix` they are crops of the songs that have a singer."""

    def __init__(self, songs: StoredSongs, form: MixFormat, length: int, resident_mb: float = 0) -> None:
        self._songs, self._form, self.tape = songs, form, Tape([songs], form.taken, resident_mb)
        self._voices = self._odds(
            _VOICE_WEIGHTS if form.remix else {SUNG: 1, MULTITRACK: 1}, needs_voice=True
        )
        self._bands = self._odds(_BAND_WEIGHTS, needs_voice=False)
        if form.split:  # A rendered song with no drums or no bass teaches less.
            is_whole = [{*BAND} <= {*info.instruments} for info in songs.infos]
            is_rendered = [kind_of(info.name) == RENDERED for info in songs.infos]
            self._bands *= np.where(is_rendered, np.where(is_whole, 2.2, 0.3), 1)
        self._sung = np.flatnonzero(self._voices)
        self.length = length if self._odds({SUNG: 1, MULTITRACK: 1}, needs_voice=True).any() else 0

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        singer = _choose(rng, self._voices) if self._form.remix else self._sung[index % len(self._sung)]
        voice, pitch, own = self._crop(rng, singer)
        kind, voices, pitches = kind_of(self._songs.infos[singer].name), [voice], [pitch]
        band, semitones = list(own.items()), np.zeros(3)
        if self._form.remix:
            second, second_pitch, _ = self._crop(rng, _choose(rng, self._voices))
            voices, pitches = [voice, second], [pitch, second_pitch]
            # All share a tuning, or being out of tune would give a voice away.
            semitones = np.rint(rng.normal((0.8, 0.8, 0), _SEMITONES)).clip(-_MOST_SEMITONES, _MOST_SEMITONES)
            semitones += rng.uniform(-0.3, 0.3) * (rng.random() < 0.5)
            if own and rng.random() < _OWN_BAND * (1 + (kind == MULTITRACK)):
                semitones[2] = semitones[0]
            else:
                band = self._band(rng)
        band = [band[n] for n in rng.permutation(len(band))[: self._form.tracks]]
        rests = [(OTHER, self.tape.silence)] * (self._form.tracks - len(band))
        sources, crops = zip(*band, *rests, strict=True)
        return {
            "voices": np.stack(voices),
            "pitch": np.stack(pitches),
            "band": np.stack(crops),
            "stem": np.array([BAND.index(its if its in BAND else OTHER) for its in sources], np.int32),
            "semitones": semitones.astype(np.float32),
            "is_dry": np.array(kind != MULTITRACK),
            "is_split": np.array(NO_INSTRUMENT not in sources),
        }

    def _odds(self, weights: Mapping[str, float], needs_voice: bool) -> np.ndarray:
        """Of each song. Within a kind, they go by length."""
        infos, totals = self._songs.infos, collections.Counter[str]()
        lengths = [info.samples * (VOICE in info.instruments or not needs_voice) for info in infos]
        for info, length in zip(infos, lengths, strict=True):
            totals[kind_of(info.name)] += length
        kinds = [kind_of(info.name) for info in infos]
        return np.array([weights.get(kind, 0) / max(totals[kind], 1) ** 0.5 for kind in kinds]) * lengths

    def _crop(self, rng: np.random.Generator, number: int) -> tuple[Crop, np.ndarray, dict[int, Crop]]:
        """The voice, its pitch and the band, from a random place."""
        taken = self._form.taken
        start = PITCH_HOP * int(rng.integers(max(self._songs.samples(number) - taken, 0) // PITCH_HOP + 1))
        # Which of its tracks a tape leaves out depends on whether it is resident. An example must not.
        info, crops = self._songs.infos[number], self.tape.crops(number, start)
        sources = [*info.instruments, *[NO_INSTRUMENT] * (kind_of(info.name) in (SUNG, INSTRUMENTAL))]
        band = {source: crops.get(source, self.tape.silence) for source in sources}
        if (pitch := self._songs.stretch(number, start, taken, with_sound=False).pitch()) is None:
            pitch = np.zeros(-(-taken // PITCH_HOP), np.float32)
        return band.pop(VOICE, self.tape.silence), pitch, band

    def _band(self, rng: np.random.Generator) -> list[tuple[int, Crop]]:
        """Some song's, at times with players from another who fill its gaps, stand in, or join it."""
        band, split = self._crop(rng, _choose(rng, self._bands))[2], self._form.split
        if split and NO_INSTRUMENT in band and len(band) > 1 and rng.random() < 0.5:
            del band[NO_INSTRUMENT]
        joining, odds = [], 0.85 if split and len(band) < len(BAND) else _GUESTS
        if rng.random() < odds and NO_INSTRUMENT not in band:
            for source, crop in self._crop(rng, _choose(rng, self._bands))[2].items():
                if split and source == NO_INSTRUMENT:
                    continue
                if rng.random() < (0.85 if split and source not in band else 0.25):
                    band[source] = crop
                elif source == OTHER and rng.random() < 0.7:
                    joining.append((source, crop))
        return [*band.items(), *joining]


def _choose(rng: np.random.Generator, odds: np.ndarray) -> int:
    totals = odds.cumsum()
    return int(totals.searchsorted(rng.random() * totals[-1], "right"))
