"""Voices to mix: whole for scoring, and as crops for `mixing` in the step. Each is a function of its index."""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.data.pipeline import Batch, Draws, Example
from jaxslots.data.songs.song import StoredSongs
from jaxslots.data.speech.mixing import MOST_LOG_SPEED, SOFTEST, VoiceFormat
from jaxslots.data.speech.speech_builder import speakers_of
from jaxslots.data.tape import Tape
from jaxslots.errors import JaxslotsError
from jaxslots.io.audio import RATE

Samples = Float[np.ndarray, "sources samples"]

_RMS, _SPREAD_DB = 0.035, 4.0  # LibriMix draws each loudness from -33 to -25 LUFS.
_MOST_MIXTURES = 3000  # Of held-out speakers, as in LibriMix.
_LONGEST = 36 * RATE  # Of a mixture of held-out speakers. No utterance of LibriSpeech is as long.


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


def _random_rms(rng: np.random.Generator) -> float:
    return _RMS * 10 ** (rng.uniform(-_SPREAD_DB, _SPREAD_DB) / 20)


def random_gain(rng: np.random.Generator, voice: Float[np.ndarray, " samples"]) -> float:
    """The factor that brings a voice to a level of its own, near the common one."""
    return _random_rms(rng) / max(float(voice.std()), SOFTEST)


class VoiceCrops(Draws):
    """An example is crops of the same voices, from anywhere in their recordings.

    Voices are mixed only within one of the folders, lest its sound give them away.
    """

    def __init__(
        self,
        folders: Sequence[Mixtures],
        form: VoiceFormat,
        per_mixture: int,
        training: bool,
        resident_mb: float = 0,
    ) -> None:
        self._folders, self._form, self._training = folders, form, training
        self._first_example = [0, *itertools.accumulate(len(its) * per_mixture for its in folders)]
        self._first_recording = [0, *itertools.accumulate(len(its.stored) for its in folders)]
        self.length = self._first_example[-1]
        self.tape = Tape([its.stored for its in folders], form.taken, resident_mb)

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        folder, form = bisect.bisect_right(self._first_example, index) - 1, self._form
        mixtures, read = self._folders[folder], functools.cache(self.tape.crops)
        drawn = mixtures.draw(rng, index - self._first_example[folder], self._training)
        shared_places = rng.random(form.windows)
        example: Batch = {name: np.zeros(*kind) for name, kind in form.arrays(self.tape.resident).items()}
        for row, (number, stem) in enumerate(drawn):
            info = mixtures.stored.infos[number]
            places = shared_places if mixtures.premixed else rng.random(form.windows)
            speed = math.exp(rng.uniform(-MOST_LOG_SPEED, MOST_LOG_SPEED)) if form.perturb else 1
            for window, place in enumerate(places):
                start = int(place * max(info.samples - math.ceil(form.samples * speed), 0))
                first = max(min(start, info.samples - form.taken), 0)
                crops = read(self._first_recording[folder] + number, first)
                example["voices"][window, row] = crops.get(stem, self.tape.silence)
                example["start"][window, row] = start - first
            example["speed"][row] = speed
            example["gain"][row] = 1 / info.gain if mixtures.premixed else _random_rms(rng)
            if not mixtures.premixed:
                example["measured"][row] = max(min(info.samples, form.taken), form.samples)
        return example
