"""Splits a recording into parts by masking its STFT."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
from jaxtyping import Float

from jaxslots import progress
from jaxslots.audio.chunking import cut
from jaxslots.audio.io import Recording
from jaxslots.audio.spectrogram import hann

MaskFunction = Callable[
    [Float[np.ndarray, " bins"], Float[np.ndarray, " time"]], Float[np.ndarray, "parts bins time"]
]
Parts = Float[np.ndarray, "parts samples channels"]

_BLOCK_HOPS = 96


def masked_blocks(
    audio: Recording, mask_function: MaskFunction, window_seconds: float, hop_seconds: float
) -> Iterator[Parts]:
    """The parts at the recording's rate, a block at a time, so that no long spectrogram is held whole.

    `mask_function(hertz, seconds)` gives each part's mask at those bins and frames. Masks that sum to one give parts
    that sum to the recording.
    """
    hop = max(round(audio.rate * hop_seconds), 1)
    size = round(hop * window_seconds / hop_seconds)
    spans, fft_size = -(-size // hop), scipy.fft.next_fast_len(size, real=True)
    window = np.pad(hann(size), (0, spans * hop - size)).reshape(spans, hop)
    synthesis = window / (window**2).sum(0)
    hertz, length = np.fft.rfftfreq(fft_size, 1 / audio.rate), len(audio.samples)
    # Frame j is centred on sample j * hop, as a network's frames are.
    for start in progress.bar(range(-(size // 2), length, _BLOCK_HOPS * hop), "separating"):
        hops = min(_BLOCK_HOPS, -(-(length - start) // hop))
        first = start - (spans - 1) * hop
        samples = cut(audio.samples, first, (hops + spans - 2) * hop + size).T
        frames = np.lib.stride_tricks.sliding_window_view(samples, size, 1)[:, ::hop]
        spectra = scipy.fft.rfft(frames * hann(size), fft_size)
        masks = mask_function(hertz, (first + size // 2 + hop * np.arange(frames.shape[1])) / audio.rate)
        parts = np.zeros((len(masks), len(samples), hops, hop), np.float32)
        for part, mask in zip(parts, masks, strict=True):
            framed = scipy.fft.irfft(spectra * mask.T.astype(np.float32), fft_size)[..., :size]
            for span in range(spans):
                piece = framed[:, spans - 1 - span :][:, :hops, span * hop : (span + 1) * hop]
                part[..., : piece.shape[-1]] += piece * synthesis[span, : piece.shape[-1]]
        yield parts.reshape(*parts.shape[:2], hops * hop)[..., max(-start, 0) : length - start].swapaxes(1, 2)
