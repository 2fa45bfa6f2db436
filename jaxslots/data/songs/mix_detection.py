"""Tells by their sound which of a song's files are mixes of the others, whatever they are called."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import scipy.fft
from jaxtyping import Float

from jaxslots.data import report, sources
from jaxslots.data.songs.song import Stems, sum_stems
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import cut
from jaxslots.music.instruments import NO_INSTRUMENT

_FRAME, _MOST_FRAMES = 2**14, 48
_MOST_LAG = 2048  # Samples. Encoders and mastering delay a mix.
# Shares of a file's power that other files explain.
_PART, _MUCH, _MOST, _ALL = 0.03, 0.3, 0.75, 0.995


def read_without_mixes(classes: Mapping[Path, int]) -> tuple[Stems, dict[Path, int]]:
    """The stems of a song's files, given the class of each; and the files that they are made of."""
    sounds = {file: sources.read_stem(file).mono(RATE) for file in classes}
    kept = without_mixes(classes, sounds)
    return sum_stems([(instrument, sounds[file]) for file, instrument in kept.items()]), kept


def without_mixes(
    classes: Mapping[Path, int], sounds: Mapping[Path, Float[np.ndarray, " samples"]]
) -> dict[Path, int]:
    """Those of `classes` that are stems, by their sounds at RATE. A copy of a stem is kept, with a warning.

    Microphones of one instrument, such as a drum kit's, may overlap freely.
    """
    paths, instruments, kept = list(classes), list(classes.values()), dict(classes)
    if len(paths) < 2:
        return kept
    shares, unnamed = _shared_power([sounds[path] for path in paths]), np.equal(instruments, NO_INSTRUMENT)
    stems: list[int] = []
    # A mix shares its sound with every stem, so it comes after them.
    for file in np.argsort(shares.sum(1) + _PART * unnamed, kind="stable").tolist():
        parts = sorted(stem for stem in stems if shares[file, stem] > _PART)
        explained, held = shares[file, parts].sum(), {instruments[stem] for stem in parts}
        is_microphone, others = held == {instruments[file]}, ", ".join(paths[stem].name for stem in parts)
        if explained <= (_MUCH if unnamed[file] or is_microphone else _MOST):
            stems.append(file)
        elif (unnamed[file] or len(held) > 1) and shares[file, parts].max() <= _ALL:
            report.skip(f"{paths[file]}: by its sound it is a mix that holds {others}, and not a stem")
            del kept[paths[file]]
        elif unnamed[file] or not is_microphone:
            report.warn(
                f"{paths[file]}: it repeats the sound of {others}, which the mixture then has twice; is it a mix?"
            )
    return kept


def _shared_power(sounds: Sequence[Float[np.ndarray, " samples"]]) -> Float[np.ndarray, "files files"]:
    """The squared correlation of each pair at its best lag, over frames from all through the song."""
    length = max(map(len, sounds))
    starts = np.linspace(0, max(length - _FRAME, 0), min(-(-length // _FRAME), _MOST_FRAMES)).astype(int)
    frames = np.array([[cut(sound, start, _FRAME) for start in starts] for sound in sounds], np.float32)
    frames /= np.sqrt(np.square(frames, dtype=float).sum((1, 2), keepdims=True)).clip(1e-30)
    spectra = scipy.fft.rfft(frames, _FRAME + _MOST_LAG)
    lags = np.arange(-_MOST_LAG, _MOST_LAG + 1)
    overlap = 1 - np.abs(lags) / _FRAME
    shares = np.zeros((len(sounds), len(sounds)))
    for first in range(1, len(sounds)):
        correlations = scipy.fft.irfft(np.einsum("tf,stf->sf", spectra[first].conj(), spectra[:first]))
        shares[first, :first] = np.square(correlations[:, lags] / overlap).max(1).clip(None, 1)
    return shares + shares.T
