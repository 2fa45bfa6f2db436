"""Voices over backing: whole songs at equal level for scoring, and random mixtures for training."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxslots.data.pipeline import Draws, Example
from jaxslots.data.singing import pitch_curves, production, soloist
from jaxslots.data.singing.pitch_curves import Curve
from jaxslots.data.songs.song import PITCH_HOP, Song, StoredSongs
from jaxslots.dsp import effects
from jaxslots.dsp.effects import Wave
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import cut
from jaxslots.music.instruments import VOICE

SUNG, SPEECH, INSTRUMENTAL, RENDERED = "sung", "speech", "instrumental", "rendered"

# How often each kind of song is drawn, among the kinds that a data set has.
_VOICE_ODDS = {SUNG: 0.86, SPEECH: 0.14}
_BACKING_ODDS = {SUNG: 0.38, INSTRUMENTAL: 0.2, RENDERED: 0.42}
# The shares of examples in which something is so.
_NO_VOICE, _NO_BACKING, _OWN_BACKING, _SECOND_BACKING, _SECOND_VOICE = 0.12, 0.02, 0.42, 0.2, 0.05
_SOLOIST, _SOLOIST_WITH_NO_VOICE = 0.08, 0.6
_SEMITONES, _MOST_SEMITONES = 2.2, 6.0  # The deviation of a random transposition, and its limit.
_BALANCE_DB, _BALANCE_DEVIATION_DB = -0.5, 4.0  # Of the voice while it sings, against the backing.
_USUAL_RMS = 0.08  # Of a stored voice or backing. Near-silence is not turned up by more than this would be.


class Tracks(NamedTuple):
    """A voice, its backing, and the voice's pitch."""

    voice: Wave
    backing: Wave
    pitch: Curve


def kind_of(name: str) -> str:
    """SUNG, SPEECH, INSTRUMENTAL or RENDERED, from a stored song's name."""
    return name.partition("/")[0]


def tracks_of(song: Song, gains: Sequence[float] | None = None) -> Tracks:
    """With every stem but the voice summed, each times its gain."""
    silence = np.zeros(song.info.samples, np.float32)
    others = [stem for instrument, stem in song.stems.items() if instrument != VOICE]
    scaled = (stem * np.float32(gain) for stem, gain in zip(others, gains or [1] * len(others), strict=False))
    backing = sum(scaled, silence)
    pitch = np.zeros(-(-len(silence) // PITCH_HOP), np.float32) if song.pitch is None else song.pitch
    return Tracks(song.stems.get(VOICE, silence), backing, pitch)


def at_equal_level(song: Song) -> Tracks:
    """With the backing scaled to the power of the voice, as MIR-1K is scored."""
    tracks = tracks_of(song)
    return tracks._replace(backing=effects.with_rms(tracks.backing, tracks.voice.std() or _USUAL_RMS))


@dataclasses.dataclass(frozen=True)
class SingingCrops(Draws):
    """`length` examples of `samples`.

    Without `remix` they are crops of the sung songs as they are, with the voice about as loud as its backing.
    """

    songs: StoredSongs
    samples: int
    length: int
    remix: bool = False  # Voices over other songs' backing, transposed, at random levels.
    produced: float = 0.0  # The share of voices that get studio effects.
    _by_kind: dict[str, list[int]] = dataclasses.field(default_factory=lambda: collections.defaultdict(list))

    def __post_init__(self) -> None:
        for number, info in enumerate(self.songs.infos):
            self._by_kind[kind_of(info.name)].append(number)

    def __len__(self) -> int:
        return self.length if self._by_kind[SUNG] else 0

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        if self.remix:
            return self._remixed(rng)._asdict()
        tracks = self._crop(rng, self._by_kind[SUNG][index % len(self._by_kind[SUNG])], 0.0)
        return _balanced(tracks, 1.0)._asdict()

    def _choose(self, rng: np.random.Generator, odds: dict[str, float]) -> int:
        kinds = [kind for kind in odds if self._by_kind[kind]]
        weights = np.array([odds[kind] for kind in kinds])
        return int(rng.choice(self._by_kind[kinds[rng.choice(len(kinds), p=weights / weights.sum())]]))

    def _crop(self, rng: np.random.Generator, number: int, semitones: float, stems: str = "") -> Tracks:
        """From a random place, transposed by a change of speed. `stems` is "voice" or "backing" if one is enough."""
        speed = 2 ** (semitones / 12)
        taken = math.ceil(self.samples * speed)
        start = int(rng.integers(max(self.songs.infos[number].samples - taken, 0) // PITCH_HOP + 1))
        song = self.songs.read(number, start * PITCH_HOP, taken)
        gains_db = rng.normal(0, 4, len(song.stems)) * self.remix
        gains_db[rng.integers(len(gains_db))] += 8 * (self.remix and rng.random() < 0.4)  # A soloist.
        tracks = tracks_of(song, (10 ** ((gains_db - gains_db.max()) / 20)).tolist())
        sounds = tracks.voice[: taken * (stems != "backing")], tracks.backing[: taken * (stems != "voice")]
        voice, backing = (cut(audio_io.resample(its, RATE * speed, RATE), 0, self.samples) for its in sounds)
        step = PITCH_HOP / RATE
        times = np.arange(len(tracks.pitch)) * step / speed
        pitch = pitch_curves.sample(times, tracks.pitch, np.arange(self.samples // PITCH_HOP) * step)
        return Tracks(voice, backing, (pitch + np.float32(semitones)) * (pitch > 0))

    def _remixed(self, rng: np.random.Generator) -> Tracks:
        def transposition() -> float:
            return float(np.clip(rng.normal(0.3, _SEMITONES), -_MOST_SEMITONES, _MOST_SEMITONES))

        def any_backing() -> Wave:
            return self._crop(rng, self._choose(rng, _BACKING_ODDS), transposition(), "backing").backing

        singer, semitones = self._choose(rng, _VOICE_ODDS), transposition()
        is_own = kind_of(self.songs.infos[singer].name) == SUNG and rng.random() < _OWN_BACKING
        voice, backing, pitch = self._crop(rng, singer, semitones, "" if is_own else "voice")
        backing = backing if is_own else any_backing()
        if rng.random() < _SECOND_BACKING:
            backing = backing + effects.with_rms(any_backing(), backing.std() * rng.uniform(0.3, 1))
        chance = rng.random()
        if rng.random() < (_SOLOIST_WITH_NO_VOICE if chance < _NO_VOICE else _SOLOIST):
            model = self._crop(rng, self._choose(rng, {SUNG: 1}), transposition(), "voice")
            solo = soloist.play(rng, model.voice, model.pitch)
            level_db = rng.normal(2 if chance < _NO_VOICE else -3, 5)
            backing = backing + effects.with_rms(solo, backing.std() * effects.amplitude(level_db))
        if rng.random() < _SECOND_VOICE:
            second = self._crop(rng, self._choose(rng, _VOICE_ODDS), transposition(), "voice").voice
            voice = voice + effects.with_rms(second, min(voice.std() * rng.uniform(0.2, 0.5), second.std()))
        voice = production.recoloured(rng, voice, semitones)
        if rng.random() < self.produced:
            voice = production.produced(rng, voice, pitch)
        balance_db = np.clip(rng.normal(_BALANCE_DB, _BALANCE_DEVIATION_DB), -10, 12)
        tracks = _balanced(Tracks(voice, production.backing(rng, backing), pitch), 10 ** (balance_db / 20))
        if chance < _NO_VOICE:
            tracks = Tracks(0 * voice, tracks.backing, 0 * pitch)
        elif chance < _NO_VOICE + _NO_BACKING:
            tracks = tracks._replace(backing=0 * backing)
        return Tracks(*production.mastered(rng, tracks.voice, tracks.backing), tracks.pitch)


def _balanced(tracks: Tracks, ratio: float) -> Tracks:
    """With the voice, while it sings, at `ratio` times the backing's RMS."""
    sung = tracks.voice.reshape(len(tracks.pitch), -1)[tracks.pitch > 0]
    level = sung.std() if len(sung) > len(tracks.pitch) / 10 else max(_USUAL_RMS, tracks.voice.std())
    return Tracks(
        tracks.voice * np.float32(ratio * _USUAL_RMS / max(level, 1e-4)),
        tracks.backing * np.float32(_USUAL_RMS / max(tracks.backing.std(), _USUAL_RMS / 30)),
        tracks.pitch,
    )
