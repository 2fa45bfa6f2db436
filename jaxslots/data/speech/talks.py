"""Real conversations: a folder of recordings, each beside an RTTM file of its name that says who speaks when."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool

from jaxslots.data import sources
from jaxslots.data.speech.bands import FRAMES, HOP, Bands, band_powers
from jaxslots.errors import JaxslotsError
from jaxslots.inference.mono import read_mono
from jaxslots.io import files
from jaxslots.io.audio import RATE
from jaxslots.io.turns import Turn, read_rttm

_BLOCK = 4096 * HOP


class Talk(NamedTuple):
    """A conversation at unit power, and the frames in which someone talks."""

    powers: Bands
    talking: Bool[np.ndarray, " frames"]

    def background(self) -> Bands:
        """The frames that are well clear of any turn."""
        return self.powers[~scipy.ndimage.binary_dilation(self.talking, iterations=2 * FRAMES)]


def find_talks(folder: files.PathLike) -> dict[Path, list[Turn]]:
    """The turns of each recording."""
    labels = {path: path.with_suffix(".rttm") for path in sources.find_audio(files.resolve(folder))}
    if not labels:
        raise JaxslotsError(f"data.talks: {folder} holds no audio files")
    if missing := [rttm for rttm in labels.values() if not rttm.is_file()]:
        raise JaxslotsError(f"data.talks: each recording needs its turns, and there is no {missing[0]}")
    return {path: read_rttm(rttm) for path, rttm in labels.items()}


def read_talk(path: Path, turns: list[Turn]) -> Talk:
    sound = read_mono(path, RATE)
    blocks = (sound[start : start + _BLOCK] for start in range(0, len(sound), _BLOCK))
    powers = np.concatenate([band_powers(block)[: _BLOCK // HOP] for block in blocks])
    talking = np.zeros(len(powers), bool)
    for _, start, end in turns:
        talking[round(start * RATE / HOP) : round(end * RATE / HOP)] = True
    return Talk(powers / (powers.sum(1).mean() + 1e-20), talking)
