"""Tells by their sound which of a song's files are mixes of the others, whatever they are called."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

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


class Overlap(NamedTuple):
    """A file that holds the sound of others. Each is given by its place in the list of sounds."""

    file: int
    contains: list[int]
    is_mix: bool  # Or else it is a copy of one stem, or a named stem with much of another in it.


def read_without_mixes(classes: Mapping[Path, int]) -> tuple[Stems, dict[Path, int]]:
    """The stems of a song's files, given the class of each; and the files that they are made of."""
    sounds = {file: sources.read_stem(file).mono(RATE) for file in classes}
    kept = without_mixes(classes, sounds)
    return sum_stems([(instrument, sounds[file]) for file, instrument in kept.items()]), kept


def without_mixes(
    classes: Mapping[Path, int], sounds: Mapping[Path, Float[np.ndarray, " samples"]]
) -> dict[Path, int]:
    """Those of `classes` that are stems, by their sounds at RATE."""
    paths, kept = list(classes), dict(classes)
    for overlap in overlaps(list(sounds.values()), list(classes.values())):
        file, others = paths[overlap.file], ", ".join(paths[other].name for other in overlap.contains)
        if overlap.is_mix:
            report.skip(f"{file}: by its sound it is a mix that holds {others}, and not a stem")
            del kept[file]
        else:
            report.warn(
                f"{file}: it repeats the sound of {others}, which the mixture then has twice; is it a mix?"
            )
    return kept


def overlaps(sounds: Sequence[Float[np.ndarray, " samples"]], instruments: Sequence[int]) -> list[Overlap]:
    """The files that repeat the sound of others. `instruments` are the classes that their names give.

    Microphones of one instrument, such as a drum kit's, may overlap freely.
    """
    if len(sounds) < 2:
        return []
    shares = _shared_power(sounds)
    unnamed = np.array(instruments) == NO_INSTRUMENT
    stems: list[int] = []
    found = []
    # A mix shares its sound with every stem, so it comes after them.
    for file in np.argsort(shares.sum(1) + _PART * unnamed, kind="stable").tolist():
        parts = sorted(stem for stem in stems if shares[file, stem] > _PART)
        explained, classes = shares[file, parts].sum(), {instruments[stem] for stem in parts}
        is_copy = shares[file, parts].max(initial=0) > _ALL
        if unnamed[file] and explained > _MUCH:
            found.append(Overlap(file, parts, not is_copy))
        elif explained > _MOST and classes != {instruments[file]}:
            found.append(Overlap(file, parts, len(classes) > 1 and not is_copy))
        elif explained <= _MUCH or not (classes == {instruments[file]} or explained > _MOST):
            stems.append(file)
    return found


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
