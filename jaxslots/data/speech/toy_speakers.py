"""Made-up voices that need no download, for tests and first tries."""

import numpy as np
from jaxtyping import Float

from jaxslots.data.builder import Identity, Settings
from jaxslots.data.songs.song import Song
from jaxslots.data.speech.speech_builder import SpeechBuilder
from jaxslots.data.splits import toy_seeds
from jaxslots.io.audio import RATE

_SECONDS, _HIGHEST_HERTZ = 3, 4000
_FORMANT_HERTZ = ((300, 800), (900, 2200))


class ToySpeakers(SpeechBuilder):
    """Buzzing vowels. Even speakers have low voices, and count as male."""

    def find(self, split: str, data: Settings) -> Identity:
        self.items, self.read = toy_seeds(split, (12, 4, 4)), _utterance
        self.sexes = {str(number): "MF"[number % 2] for number in range(300)}
        return {"recordings": []}


def _utterance(speaker: int) -> Song:
    return Song(f"{speaker}/toy", {0: toy_voice(speaker)}, None)


def toy_voice(speaker: int, seconds: float = _SECONDS) -> Float[np.ndarray, " samples"]:
    """A made-up voice at RATE, the same for the same `speaker`. Odd speakers have high voices."""
    rng, time = np.random.default_rng(speaker), np.arange(round(seconds * RATE)) / RATE

    def wander(low: float, high: float, per_second: float) -> np.ndarray:
        knots = np.arange(0, seconds + 1, 1 / per_second)
        return np.interp(time, knots, rng.uniform(low, high, len(knots)))

    pitch = rng.uniform(*((90, 130), (190, 260))[speaker % 2]) * wander(0.9, 1.1, 4)
    phase, formants = 2 * np.pi * np.cumsum(pitch) / RATE, [wander(*span, 5) for span in _FORMANT_HERTZ]
    voice = np.zeros(len(time))
    for k in range(1, int(_HIGHEST_HERTZ / pitch.max())):
        voice += np.sin(k * phase) / k * sum(1 / (1 + ((k * pitch - at) / 200) ** 2) for at in formants)
    return (0.1 * voice * wander(-0.3, 1, 8).clip(0) + rng.normal(0, 1e-4, len(time))).astype(np.float32)
