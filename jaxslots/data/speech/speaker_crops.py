"""Examples for the speaker networks. They are mixed and augmented as band powers, which needs no further FFT."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxslots.data.pipeline import Example
from jaxslots.data.songs.song import StoredSongs
from jaxslots.data.speech import band_effects as effects
from jaxslots.data.speech.band_effects import gain
from jaxslots.data.speech.bands import FRAMES, HERTZ, Bands, band_powers
from jaxslots.data.speech.speech_builder import speakers_of
from jaxslots.decoding.paths import true_runs
from jaxslots.io.audio import RATE

# In bands. Each makes another speaker of a voice, 9% higher or lower than the next.
SHIFTS = (0, -2, 2, -4, 4)
STEPS, NOISY_FRAMES, TALK_STEPS = 48, 96, 96  # Of each network's examples: 3 s, 1.5 s and 6 s.
SHAPES: dict[str, dict[str, tuple]] = {
    "embedder": {
        "turns": ((STEPS * FRAMES, len(HERTZ)), np.float32),
        "speaker": ((STEPS,), np.int32),
        "speaking": ((STEPS,), np.float32),
    },
    "denoiser": dict.fromkeys(("speech", "noise"), ((NOISY_FRAMES, len(HERTZ)), np.float32)),
    "detector": {
        "talk": ((TALK_STEPS * FRAMES, len(HERTZ)), np.float32),
        "talking": ((TALK_STEPS,), np.float32),
    },
}

_PIECE, _CACHED_PIECES = 20 * RATE, 2048  # Recordings are read in pieces, which take up to 0.6 MB each.
_LEVEL_DB = 5.0
_AUDIBLE, _PAUSE_STEPS = 0.01, 8  # A turn lasts while a voice has this power, and through shorter pauses.
# The shares of examples in which something is so.
_HANDING_OVER, _SAME_CHANNEL, _BRIEF, _LEAKING, _FAINT_NOISE, _BURSTS = 0.5, 0.5, 0.3, 0.25, 0.6, 0.35
_TWO_VOICES, _PAUSING, _NO_VOICE, _NOISY, _NOISY_TALK = 0.4, 0.25, 0.06, 0.65, 0.9


class SpeakerCrops(Sequence):
    """Each example is a function of its index, and has the arrays of `SHAPES` for each of `networks`.

    "turns" is one voice, or two in turn, as a separator might give them. "speaker" numbers each step's voice, and
    "speaking" is how audible it is, from 0 to 1. "speech" and "noise" are to be added and told apart. "talk" is a
    made-up conversation, and "talking" marks its turns.
    """

    def __init__(self, collections: Sequence[StoredSongs], per_speaker: int, networks: Sequence[str]) -> None:
        self._collections, self._per_speaker, self._networks = collections, per_speaker, networks
        pieces: dict[tuple[int, str], list[tuple[int, int, int, int, int]]] = {}
        for place, stored in enumerate(collections):
            for number, info in enumerate(stored.infos):
                edges = np.linspace(0, info.samples, 1 + -(-info.samples // _PIECE)).astype(int).tolist()
                for stem, speaker in enumerate(speakers_of(info.name)):
                    pieces.setdefault((place, speaker), []).extend(
                        (place, number, stem, start, stop) for start, stop in itertools.pairwise(edges)
                    )
        self._pieces = list(pieces.values())
        self._read = functools.lru_cache(_CACHED_PIECES)(self._read_piece)

    def __len__(self) -> int:
        return len(self._pieces) * self._per_speaker

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        rng = np.random.default_rng(range(len(self))[index])
        makers = {"embedder": self._turns, "denoiser": self._noisy, "detector": self._talk}
        return {name: array for network in self._networks for name, array in makers[network](rng).items()}

    def _read_piece(self, place: int, number: int, stem: int, start: int, stop: int) -> Bands:
        """At unit power."""
        stems = self._collections[place].read(number, start, stop - start).stems
        powers = band_powers(stems.get(stem, np.zeros(stop - start)))
        return powers / (powers.sum(1).mean() + 1e-20)

    def _voice(self, rng: np.random.Generator, frames: int) -> tuple[int, Bands]:
        """A random crop of a random voice at a random level, and that voice's number."""
        speaker, shift = int(rng.integers(len(self._pieces))), int(rng.integers(len(SHIFTS)))
        pieces = self._pieces[speaker]
        powers = self._read(*pieces[rng.integers(len(pieces))])
        crop = effects.animated(rng, effects.shifted(powers[_times(rng, len(powers), frames)], SHIFTS[shift]))
        return speaker * len(SHIFTS) + shift, crop * gain(rng, -_LEVEL_DB, _LEVEL_DB)

    def _turns(self, rng: np.random.Generator) -> Example:
        frames, microphone = STEPS * FRAMES, effects.microphone(rng)
        first, turns = self._voice(rng, frames)
        speaker, turns = np.full(STEPS, first, np.int32), turns * microphone
        if rng.random() < _HANDING_OVER:
            change = int(rng.integers(frames // 6, frames * 5 // 6))
            speaker[round(change / FRAMES) :], second = self._voice(rng, frames - change)
            turns[change:] = second * (
                microphone if rng.random() < _SAME_CHANNEL else effects.microphone(rng)
            )
            turns[change - max(int(rng.integers(-12, 24)), 0) : change] = 0
        if rng.random() < _BRIEF:
            turns[rng.integers(frames) :][: rng.integers(16, 48)] = 0
        power = turns.reshape(STEPS, -1).sum(1)
        speaking = power / (power + 0.03 * power.mean() + 1e-20)
        turns = effects.in_room(rng, turns)
        if rng.random() < _LEAKING:  # Some of another voice comes in, and some of this one goes.
            other = self._voice(rng, frames)[1] * gain(rng, -22, -6)
            turns = turns * effects.patches(rng, frames, 3.0) + other * effects.patches(rng, frames, 5.0)
        if rng.random() < _FAINT_NOISE:
            turns += effects.noise(rng, frames) * gain(rng, -40, -12)
        if rng.random() < _BURSTS:
            turns += effects.bursts(rng, frames) * gain(rng, -15, 10)
        return {"turns": _sent(rng, turns), "speaker": speaker, "speaking": speaking}

    def _noisy(self, rng: np.random.Generator) -> Example:
        speech = self._voice(rng, NOISY_FRAMES)[1]
        if rng.random() < _TWO_VOICES:
            speech += self._voice(rng, NOISY_FRAMES)[1]
        if rng.random() < _PAUSING:
            start = rng.integers(-NOISY_FRAMES // 2, NOISY_FRAMES)
            speech[max(start, 0) : start + NOISY_FRAMES * 2 // 3] = 0
        speech, chance = effects.in_room(rng, speech * effects.microphone(rng)), rng.random()
        noise = effects.noise(rng, NOISY_FRAMES) * (gain(rng, -25, 3) if chance < _NOISY else 0)
        if rng.random() < _BURSTS:
            noise += effects.bursts(rng, NOISY_FRAMES) * gain(rng, -10, 15)
        line = effects.line(rng)
        return {"speech": speech * line * (chance >= _NO_VOICE), "noise": noise * line}

    def _talk(self, rng: np.random.Generator) -> Example:
        frames = TALK_STEPS * FRAMES
        powers, talking = self._conversation(rng)
        if rng.random() < _NOISY_TALK:
            powers += effects.noise(rng, frames) * gain(rng, -50, -5)
        if rng.random() < 1.5 * _BURSTS:
            powers += effects.bursts(rng, frames) * gain(rng, -15, 20)
        return {"talk": _sent(rng, powers * effects.microphone(rng)), "talking": talking.astype(np.float32)}

    def _conversation(self, rng: np.random.Generator) -> tuple[Bands, Bool[np.ndarray, " steps"]]:
        """Up to three turns, from a word to the whole example, which may overlap."""
        powers, talking = np.zeros((TALK_STEPS, FRAMES, len(HERTZ)), np.float32), np.zeros(TALK_STEPS, bool)
        for _ in range(rng.choice(4, p=(0.1, 0.35, 0.35, 0.2))):
            steps = int(np.exp(rng.uniform(np.log(4), np.log(3 * TALK_STEPS))))
            start = int(rng.integers(-steps // 2, TALK_STEPS - min(steps, TALK_STEPS) // 2))
            turn = slice(max(start, 0), min(start + steps, TALK_STEPS))
            voice = self._voice(rng, FRAMES * (turn.stop - turn.start))[1].reshape(-1, FRAMES, len(HERTZ))
            for run in true_runs(voice.sum(2).mean(1) > _AUDIBLE, _PAUSE_STEPS):
                talking[turn][run] = True
            powers[turn] += voice * gain(rng, -8, 0)
        return effects.in_room(rng, powers.reshape(-1, len(HERTZ))), talking


def _times(rng: np.random.Generator, length: int, frames: int) -> np.ndarray:
    """Frames from anywhere in a recording, at another tempo."""
    return (rng.integers(length) + rng.uniform(0.8, 1.25) * np.arange(frames)).astype(int) % length


def _sent(rng: np.random.Generator, powers: Bands) -> Bands:
    return effects.coded(rng, powers) * effects.line(rng)
