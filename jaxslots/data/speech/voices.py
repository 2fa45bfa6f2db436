"""Voices to mix: whole for scoring, and cropped and perturbed for training. Each is a function of its index."""

import bisect
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float

from jaxslots.data.pipeline import Example
from jaxslots.data.songs.song import StoredSongs
from jaxslots.data.speech.speech_builder import speakers_of
from jaxslots.dsp import augmentation
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import cut

Samples = Float[np.ndarray, "sources samples"]

_RMS, _SPREAD_DB = 0.035, 4.0  # LibriMix draws each loudness from -33 to -25 LUFS.
_MOST_MIXTURES = 3000  # Of held-out speakers, as in LibriMix.
_LONGEST = 36 * RATE  # Of a mixture of held-out speakers. No utterance of LibriSpeech is as long.
_LEVEL_SAMPLES = 3 * RATE  # A crop's level is taken from at least so much speech, lest a pause be turned up.
_SPEED, _TONE_DB, _NOISE_DB = 0.14, 2.5, (-50.0, -22.0)
_ROOMS, _ROOM_SAMPLES = 64, RATE // 4
# The shares of examples in which something is so.
_HANDING_OVER, _ALONE, _GAP_SECONDS = 0.5, 0.35, (-0.3, 0.4)
_FEWER, _RESTING, _PARTLY, _IN_ROOM, _NOISY, _NARROW = 0.07, 0.12, 0.15, 0.08, 0.15, 0.06


class Mixture(NamedTuple):
    """The voices that sum to one mixture, and who speaks each."""

    speakers: Sequence[str]
    voices: Samples


class Mixtures(Sequence):
    """A split's stored mixtures; or, of single speakers, every group of them once, cut to its shortest utterance."""

    def __init__(self, stored: StoredSongs, sources: int, split: str) -> None:
        self.stored, self.sources, self._split = stored, sources, split
        self.premixed = any(len(speakers_of(info.name)) > 1 for info in stored.infos)
        by_speaker: dict[str, list[int]] = {}
        for number, info in enumerate(stored.infos):
            by_speaker.setdefault(speakers_of(info.name)[0], []).append(number)
        self.utterances = list(by_speaker.values())  # The numbers of each speaker's recordings.

    def __len__(self) -> int:
        if self.premixed:
            return len(self.stored)
        return min(math.comb(len(self.utterances), self.sources), _MOST_MIXTURES)

    def require(self) -> None:
        if not len(self):
            have = f"{len(self.utterances)} readable speaker(s), and a mixture takes {self.sources}"
            raise JaxslotsError(f"the {self._split} split has {have}")

    @functools.cached_property
    def _groups(self) -> Sequence[Sequence[int]]:
        """Of speakers; or each a stored mixture. They are shuffled, so that the first few are a fair sample."""
        rng, speakers = np.random.default_rng(0), len(self.utterances)
        if self.premixed:
            return rng.permutation(len(self))[:, None].tolist()
        if len(self) == _MOST_MIXTURES:
            return [rng.choice(speakers, self.sources, replace=False).tolist() for _ in range(len(self))]
        return rng.permutation(list(itertools.combinations(range(speakers), self.sources))).tolist()

    def draw(self, rng: np.random.Generator, index: int, any_group: bool) -> list[tuple[int, int]]:
        """The recording and the stem of each voice."""
        if self.premixed:
            return [(self._groups[index % len(self)][0], stem) for stem in range(self.sources)]
        if any_group:
            group = rng.choice(len(self.utterances), self.sources, replace=False).tolist()
        else:
            group = self._groups[index % len(self)]
        return [(int(rng.choice(self.utterances[speaker])), 0) for speaker in group]

    def read(self, number: int, stem: int, start: int, length: int) -> Float[np.ndarray, " length"]:
        """A stored mixture gets back the level that it had, since the paper's network depends on it."""
        voice = self.stored.read(number, start, length).stems.get(stem, np.zeros(length, np.float32))
        return voice / self.stored.infos[number].gain if self.premixed else voice

    def __getitem__(self, index: int) -> Mixture:  # type: ignore[override]
        rng, infos = np.random.default_rng(range(len(self))[index]), self.stored.infos
        drawn = self.draw(rng, index, any_group=False)
        length = min(infos[number].samples for number, _ in drawn)
        length = length if self.premixed else min(length, _LONGEST)
        voices = np.stack([self.read(number, stem, 0, length) for number, stem in drawn])
        if not self.premixed:
            voices *= [[random_gain(rng, voice)] for voice in voices]
        return Mixture([speakers_of(infos[number].name)[stem] for number, stem in drawn], voices)


def random_gain(rng: np.random.Generator, voice: Float[np.ndarray, " samples"]) -> float:
    """The factor that brings a voice to a level of its own, near the common one."""
    return _RMS * 10 ** (rng.uniform(-_SPREAD_DB, _SPREAD_DB) / 20) / max(float(voice.std()), 1e-3)


@dataclasses.dataclass(frozen=True)
class VoiceCrops(Sequence):
    """An example is `windows` crops of the same voices, from anywhere in their recordings."""

    mixtures: Mixtures
    windows: int
    samples: int
    per_mixture: int
    training: bool = False
    perturb: bool = False  # Speed, tone, rooms and noise.
    pauses: bool = False  # Voices that are absent, rest for a window, or start or stop in one.
    turns: float = 0.0  # The share of conversations, in which the voices mostly take turns.

    def __len__(self) -> int:
        return len(self.mixtures) * self.per_mixture

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        rng = np.random.default_rng(range(len(self))[index])
        drawn, places = self.mixtures.draw(rng, index, self.training), rng.random(self.windows)
        together = self.mixtures.premixed
        voices = np.stack(
            [self._voice(rng, *voice, places if together else rng.random(self.windows)) for voice in drawn], 1
        )
        if self.turns and rng.random() < self.turns:
            voices *= np.stack([self._turn(rng) for _ in range(self.windows)])
        elif self.pauses:
            voices *= self._activity(rng)
        noise = np.zeros((self.windows, self.samples), np.float32)
        if self.perturb and rng.random() < _NOISY:
            noise += augmentation.random_noise(rng, RATE, noise.size).reshape(noise.shape)
            noise *= voices.sum(1).std() * 10 ** (rng.uniform(*_NOISE_DB) / 20)
        if self.perturb and rng.random() < _NARROW:  # As if it had been stored at 8 kHz.
            voices, noise = (_filter(x, lambda hertz: hertz < 3800, 0) for x in (voices, noise))
        return {"voices": voices, "noise": noise}

    def _voice(
        self, rng: np.random.Generator, number: int, stem: int, places: Float[np.ndarray, " windows"]
    ) -> Float[np.ndarray, "windows samples"]:
        speed = math.exp(rng.uniform(-_SPEED, _SPEED)) if self.perturb else 1
        taken, whole = math.ceil(self.samples * speed), self.mixtures.stored.infos[number].samples
        crops, around = [], []
        for place in places:
            start = int(place * max(whole - taken, 0))
            first = max(min(start, whole - _LEVEL_SAMPLES), 0)
            length = taken if self.mixtures.premixed else max(taken, min(whole, _LEVEL_SAMPLES))
            around.append(self.mixtures.read(number, stem, start if length == taken else first, length))
            crop = around[-1][0 if length == taken else start - first :][:taken]
            crops.append(cut(audio_io.resample(crop, RATE * speed, RATE), 0, self.samples))
        voice = np.stack(crops) * (1 if self.mixtures.premixed else random_gain(rng, np.concatenate(around)))
        if not self.perturb:
            return voice
        room = _room(int(rng.integers(_ROOMS))) if rng.random() < _IN_ROOM else np.ones(1, np.float32)

        def response(hertz: np.ndarray) -> np.ndarray:
            tone = augmentation.random_eq_gains(rng, hertz, rng.uniform(0, _TONE_DB))
            return tone * scipy.fft.rfft(room, 2 * len(hertz) - 2) if len(room) > 1 else tone

        changed = _filter(voice, response, len(room))
        return changed * (voice.std() / max(changed.std(), 1e-9))

    def _activity(self, rng: np.random.Generator) -> Float[np.ndarray, "windows sources samples"]:
        sources, chance = self.mixtures.sources, rng.random()
        activity = np.ones((self.windows, sources, self.samples), np.float32)
        if chance < _FEWER:
            activity[:, rng.integers(1, sources) :] = 0
        elif chance < _FEWER + _RESTING:
            for window in rng.permutation(self.windows)[: rng.integers(1, self.windows + 1)]:
                activity[window, rng.integers(sources)] = 0
        elif chance < _FEWER + _RESTING + _PARTLY:
            for window in activity:
                rising = ((np.arange(self.samples) - rng.integers(self.samples)) / (RATE / 20)).clip(0, 1)
                window[0] = rising if rng.random() < 0.5 else 1 - rising
                if rng.random() < 0.4:  # They take turns.
                    window[1:] = 1 - window[0]
        return activity

    def _turn(self, rng: np.random.Generator) -> Float[np.ndarray, "sources samples"]:
        """A window in which one voice hands over to another, or talks alone, or all talk at once."""
        activity, chance = np.zeros((self.mixtures.sources, self.samples), np.float32), rng.random()
        first, second = rng.permutation(len(activity))[:2]
        if chance < _HANDING_OVER:
            seconds = (np.arange(self.samples) - rng.uniform(0.2, 0.8) * self.samples) / RATE
            gap = rng.uniform(*_GAP_SECONDS) / 2
            activity[first], activity[second] = ((side * seconds - gap) * 20 for side in (-1, 1))
        else:
            activity[first if chance < _HANDING_OVER + _ALONE else slice(None)] = 1
        return activity.clip(0, 1)


class Concatenated(Sequence):
    """The examples of several folders. Voices are mixed only within one, lest its sound give them away."""

    def __init__(self, parts: Iterable[Sequence[Example]]) -> None:
        self._parts = list(parts)
        self._starts = [0, *itertools.accumulate(map(len, self._parts))]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        index = range(len(self))[index]
        part = bisect.bisect_right(self._starts, index) - 1
        return self._parts[part][index - self._starts[part]]


@functools.cache
def _room(number: int) -> Float[np.ndarray, " samples"]:
    return augmentation.random_response(np.random.default_rng(number), RATE, _ROOM_SAMPLES)


def _filter(
    sound: Float[np.ndarray, "*batch samples"], response: Callable[[np.ndarray], np.ndarray], tail: int
) -> Float[np.ndarray, "*batch samples"]:
    """`response` gives the gain at each frequency, and rings for `tail` samples."""
    size = 2 * scipy.fft.next_fast_len((sound.shape[-1] + tail + 1) // 2, real=True)
    spectrum = scipy.fft.rfft(sound, size) * response(np.fft.rfftfreq(size, 1 / RATE)).astype(np.complex64)
    return scipy.fft.irfft(spectrum, size)[..., : sound.shape[-1]]
