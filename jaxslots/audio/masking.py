"""Splits a recording into parts by sharing out each bin of its spectrum."""

from collections.abc import Callable

import numpy as np
import scipy.signal
from jaxtyping import Float

from jaxslots.audio.io import Audio

Shares = Callable[
    [Float[np.ndarray, " bins"], Float[np.ndarray, " time"]], Float[np.ndarray, "parts bins time"]
]

_BLOCK_WINDOWS = 32


def apply_masks(
    audio: Audio, shares: Shares, window_seconds: float
) -> Float[np.ndarray, "parts samples channels"]:
    """The parts, at the recording's rate and length.

    `shares(hertz, seconds)` gives each part's share of each bin. Shares that sum to one give parts that
    sum to the recording. It is asked for a block at a time, so a long spectrogram is never held whole.
    """
    hop = round(audio.rate * window_seconds / 4)
    size, length = 4 * hop, len(audio.samples)
    stft = scipy.signal.ShortTimeFFT(scipy.signal.windows.hann(size, sym=False), hop, audio.rate)
    padded = np.pad(audio.samples, ((size, size), (0, 0)))
    blocks = []
    for start in range(0, length, _BLOCK_WINDOWS * size):
        block = padded[start : start + (_BLOCK_WINDOWS + 2) * size].T
        count = block.shape[1]
        masks = shares(stft.f, stft.t(count) + (start - size) / audio.rate)
        parts = stft.istft(masks[:, None] * stft.stft(block), k1=count)
        blocks.append(parts[..., size:-size].astype(np.float32))
    return np.concatenate(blocks, axis=-1).swapaxes(1, 2)
