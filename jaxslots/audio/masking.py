"""Splits a recording into parts by masking its STFT."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import scipy.fft
from jaxtyping import Float, Inexact

from jaxslots.audio.old_stereo import StereoFilter
from jaxslots.dsp.filterbanks import triangles
from jaxslots.dsp.spectrogram import hann
from jaxslots.io import progress
from jaxslots.io.audio import Recording
from jaxslots.io.buffer import cut

MaskFunction = Callable[
    [Float[np.ndarray, " bins"], Float[np.ndarray, " time"]], Inexact[np.ndarray, "masks bins time"]
]
Parts = Float[np.ndarray, "parts samples channels"]

_BLOCK_HOPS = 96
_TREBLE_HERTZ = (6000, 7500)  # The masks of these bands stand in for everything above them.


def bands_to_bins(
    bands: Float[np.ndarray, " bands"], bins: int, top: float
) -> Float[np.ndarray, "bands bins"]:
    """The matrix from a network's masks, at those frequencies, to the bins of an STFT that ends at `top` hertz."""
    hertz, treble = np.linspace(0, top, bins), (bands >= _TREBLE_HERTZ[0]) & (bands <= _TREBLE_HERTZ[1])
    above = treble[:, None] / treble.sum()
    return np.where(hertz > _TREBLE_HERTZ[1], above, triangles(hertz, bands).T).astype(np.float32)


def frames_to_times(
    masks: Float[np.ndarray, "masks frames bands"], places: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "masks time bands"]:
    """Interpolates linearly. `places` count frames."""
    return (1 - np.abs(places[:, None] - np.arange(masks.shape[1]))).clip(0).astype(np.float32) @ masks


def with_remainder(audio: Recording, blocks: Iterable[Parts]) -> Iterator[Parts]:
    """The blocks with one more part: what the others leave of the recording."""
    start = 0
    for parts in blocks:
        stop = start + parts.shape[1]
        yield np.concatenate([parts, (audio.samples[start:stop] - parts.sum(0))[None]])
        start = stop


def masked_blocks(
    audio: Recording,
    mask_function: MaskFunction,
    window_seconds: float,
    hop_seconds: float,
    *,
    groups: Sequence[Sequence[int]] | None = None,
    spatial: bool = False,
) -> Iterator[Parts]:
    """The parts at the recording's rate, a block at a time, so that no long spectrogram is held whole.

    `mask_function(hertz, seconds)` gives real or complex masks at those bins and frames. It is asked for each frame
    once, in order. Masks that sum to one give parts that sum to the recording.

    Each mask gives a part, or each of `groups` does: it lists the masks to add up, and may be empty.
    With `spatial`, a recording of two channels is also split by where each mask's source lies between them.
    """
    hop = max(round(audio.rate * hop_seconds), 1)
    size = round(hop * window_seconds / hop_seconds)
    spans, fft_size = -(-size // hop), scipy.fft.next_fast_len(size, real=True)
    analysis = hann(size)
    window = np.pad(analysis, (0, spans * hop - size)).reshape(spans, hop)
    synthesis = window / (window**2).sum(0)
    hertz, (length, channels) = np.fft.rfftfreq(fft_size, 1 / audio.rate), audio.samples.shape
    stereo = StereoFilter(hertz) if spatial and channels == 2 else None
    overhang = np.zeros((), np.float32)  # Of the last block's frames.
    # Frame j is centred on sample j * hop, as a network's frames are.
    starts = range(-(size // 2) - (spans - 1) * hop, length, _BLOCK_HOPS * hop)
    for start in progress.bar(starts, "separating"):
        hops = min(_BLOCK_HOPS, -(-(length - start) // hop))
        samples = np.ascontiguousarray(cut(audio.samples, start, (hops - 1) * hop + size).T)
        frames = np.lib.stride_tricks.sliding_window_view(samples, size, 1)[:, ::hop]
        spectra = scipy.fft.rfft(frames * analysis, fft_size)
        masks = mask_function(hertz, (start + size // 2 + hop * np.arange(hops)) / audio.rate).swapaxes(1, 2)
        masks = np.ascontiguousarray(masks, np.complex64 if np.iscomplexobj(masks) else np.float32)
        members = [[i] for i in range(len(masks))] if groups is None else [list(its) for its in groups]
        sounding = {number: its for number, its in enumerate(members) if its}
        if stereo and sounding:
            masked = stereo(spectra, masks, list(sounding.values()))
        else:
            masked = (spectra * masks[its].sum(0) for its in sounding.values())
        parts = np.zeros((len(members), channels, hops + spans - 1, hop), np.float32)
        parts[:, :, : spans - 1] = overhang
        for number, part in zip(sounding, masked, strict=True):
            framed = scipy.fft.irfft(part, fft_size)[..., :size]
            for span in range(spans):
                piece = framed[..., span * hop : (span + 1) * hop]
                width = piece.shape[-1]
                parts[number, :, span : span + hops, :width] += piece * synthesis[span, :width]
        overhang = parts[:, :, hops:].copy()
        whole = parts.reshape(len(parts), channels, (hops + spans - 1) * hop)
        yield whole[..., max(-start, 0) : min(length - start, hops * hop)].swapaxes(1, 2)
