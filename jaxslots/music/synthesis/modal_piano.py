"""Pianos that do not exist: stiff strings in threes, a hammer and a soundboard, with measures drawn at random."""

import numpy as np
from jaxtyping import Float

from jaxslots.music.names import pitch_hertz
from jaxslots.music.synthesis.sampler import Sampler, Wave, random_knocks

_PARTIALS, _BLOCK = 48, 256
_ORDER = np.arange(1, _PARTIALS + 1)


class ModalPiano(Sampler):
    """A made-up piano whose notes are sums of decaying partials. `rng` chooses its timbre."""

    def __init__(self, rng: np.random.Generator, rate: int) -> None:
        super().__init__(rng, rate)
        pitch = np.arange(128)[:, None]
        # The inharmonicity is least near A2, and a hundred times that at the top.
        stiffness = 10 ** (
            rng.uniform(-4.2, -3.5) + np.maximum(0.033 * (pitch - 45), rng.uniform(0, 0.025) * (45 - pitch))
        )
        ratios = _ORDER * np.sqrt((1 + stiffness * _ORDER**2) / (1 + stiffness))
        self._hertz = hertz = pitch_hertz(pitch + self.cents[:, None] / 100) * ratios
        struck = np.abs(np.sin(np.pi * _ORDER * rng.uniform(0.105, 0.135))) + 0.12
        board = 10 ** (rng.normal(0, rng.uniform(2.5, 6), hertz.shape) / 20)
        radiated = 1 / (1 + (rng.uniform(60, 190) / hertz) ** rng.uniform(2, 4))
        self._amplitudes = struck * board * radiated * _ORDER ** -rng.uniform(0.3, 1.1)
        self._corner = rng.uniform(700, 2000) * (hertz[:, 0] / 260) ** 0.4
        self._felt = rng.uniform(2, 3.5)
        prompt = (0.4 + 1.6 * (hertz / 500) ** 0.7 * (hertz[:, :1] / 260) ** 0.3) * np.exp(
            rng.uniform(-0.7, 0.5)
        )
        # The strings of a key move together at first, and later against each other, which lasts far longer.
        modes = (*hertz.shape, 3)
        self._decays = prompt[..., None] * [1, 0.3, 0.2] * np.exp(rng.normal(0, 0.35, modes))
        self._shares = [1, 0.3, 0.15] * np.exp(rng.normal(0, 0.4, modes))
        self._beats = 2 ** (rng.normal(0, rng.uniform(0.5, 3), modes) * [0, 1, 1] / 1200)
        self._thumps, self._thump_db = random_knocks(rng, rate), rng.uniform(-26, -10)

    def strike(self, rng: np.random.Generator, pitch: int, velocity: int, length: int) -> Wave:
        hertz = self._hertz[pitch]
        amplitudes = self._amplitudes[pitch] / (
            1 + (hertz / (self._corner[pitch] * velocity / 64)) ** self._felt
        )
        heard = (hertz < 0.47 * self.rate) & (amplitudes > 1e-3 * amplitudes.max())
        modes = (amplitudes[:, None] * self._shares[pitch])[heard].ravel()
        wave = _damped_sines(
            modes / (np.linalg.norm(modes) + 1e-12),
            2 * np.pi * (hertz[:, None] * self._beats[pitch])[heard].ravel() / self.rate,
            self._decays[pitch][heard].ravel() / self.rate,
            rng.uniform(0, 2 * np.pi, len(modes)),
            length,
        )
        thump = self._thumps[pitch % len(self._thumps)][:length]
        wave[: len(thump)] += thump * 10 ** ((self._thump_db + max(pitch - 65, 0) / 2.5) / 20)
        attack = wave[: self.rate // 250]
        attack *= np.linspace(0, 1, len(attack))
        return wave


def _damped_sines(
    amplitudes: Float[np.ndarray, " modes"],
    speeds: Float[np.ndarray, " modes"],
    decays: Float[np.ndarray, " modes"],
    phases: Float[np.ndarray, " modes"],
    length: int,
) -> Wave:
    """Their sum, as one matmul of where each stands at the start of each block with how it moves within one."""

    def turned(samples: np.ndarray, start: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        turns = (samples[:, None] * speeds + start) / (2 * np.pi)
        angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        sizes = np.exp(np.maximum(-samples[:, None] * decays, -20).astype(np.float32))
        return sizes * np.cos(angles), sizes * np.sin(angles)

    starts = np.hstack(turned(np.arange(0, length, _BLOCK), phases)) * np.tile(amplitudes, 2).astype(
        np.float32
    )
    return (starts @ np.hstack(turned(np.arange(_BLOCK), 0)[::-1]).T).ravel()[:length]
