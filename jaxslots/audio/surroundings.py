"""Banks of rooms, noises and tones, which a training step draws from on the device."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxslots.audio import rooms
from jaxslots.audio.io import RATE
from jaxslots.audio.spectrogram import triangles

Room = Callable[[np.random.Generator, int, int], np.ndarray]


def make_surroundings(samples: int, kinds: Sequence[Room], noises: int, knots: int) -> dict[str, np.ndarray]:
    """A room's spectrum for each of `kinds`, noises, and the matrix from an equaliser's knots to its bins."""
    rng, octaves = np.random.default_rng(0), np.log2(np.fft.rfftfreq(samples, 1 / RATE).clip(30) / 500)
    responses = [kind(rng, RATE, min(samples, 2 * RATE)) for kind in kinds]
    return {
        "rooms": np.fft.rfft(responses, samples).astype(np.complex64),
        "noises": np.stack([rooms.random_noise(rng, RATE, samples) for _ in range(noises)]),
        "tones": triangles(octaves, np.linspace(-4, 4, knots)).T,
    }
