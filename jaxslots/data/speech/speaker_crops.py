"""The voices of the speaker networks' examples, as band powers. `band_mixing` makes the examples in the step."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxslots.data.pipeline import Draws, Example
from jaxslots.data.songs.song import StoredSongs
from jaxslots.data.speech.band_mixing import CROP, FULL_SCALE, SHIFTS, VOICES
from jaxslots.data.speech.bands import HERTZ, HOP, band_powers
from jaxslots.data.speech.speech_builder import speakers_of
from jaxslots.data.tape import Pcm, Tape
from jaxslots.io.audio import RATE

_PIECE, _CACHED_PIECES = 20 * RATE, 4096  # Recordings are read in pieces, which take up to 0.3 MB each.


class _Pieces:
    """Recordings for a tape, whose samples are the bands of frame after frame. Each runs on into its own start."""

    channels = 1

    def __init__(self, folders: Sequence[StoredSongs]) -> None:
        self._pieces: list[tuple[StoredSongs, int, int, int, int]] = []
        numbers: dict[tuple[int, str], list[int]] = {}
        for place, stored in enumerate(folders):
            for number, info in enumerate(stored.infos):
                edges = np.linspace(0, info.samples, 1 + -(-info.samples // _PIECE)).astype(int).tolist()
                for stem, speaker in enumerate(speakers_of(info.name)):
                    for start, stop in itertools.pairwise(edges):
                        numbers.setdefault((place, speaker), []).append(len(self))
                        self._pieces.append((stored, number, stem, start, stop - start))
        self.by_speaker, self._read = list(numbers.values()), functools.lru_cache(_CACHED_PIECES)(_roots)

    def __len__(self) -> int:
        return len(self._pieces)

    def frames(self, number: int) -> int:
        return 1 + self._pieces[number][-1] // HOP

    def samples(self, number: int) -> int:
        return self.frames(number) * len(HERTZ) + CROP

    def pcm(self, number: int, start: int, length: int) -> dict[int, Pcm]:
        return {0: np.resize(self._read(*self._pieces[number]), (1, start + length))[:, start:]}


def _roots(stored: StoredSongs, number: int, stem: int, start: int, length: int) -> Pcm:
    """The eighth roots of a piece's band powers, at unit power. In 16 bits those span any recording's range."""
    powers = band_powers(stored.read(number, start, length).stems.get(stem, np.zeros(length)))
    powers /= FULL_SCALE * powers.sum(1).mean() + 1e-20
    return np.rint(2**15 * powers.reshape(1, -1) ** 0.125).astype(np.int16)


class SpeakerCrops(Draws):
    """An example is crops of random speakers, and for each the number of a voice: a speaker with one of SHIFTS."""

    def __init__(self, folders: Sequence[StoredSongs], per_speaker: int, resident_mb: float = 0) -> None:
        self._pieces = _Pieces(folders)
        self.length = len(self._pieces.by_speaker) * per_speaker
        self.tape = Tape([self._pieces], CROP, resident_mb)

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        voices = rng.integers(len(self._pieces.by_speaker) * len(SHIFTS), size=VOICES, dtype=np.int32)
        crops = []
        for voice in voices:
            pieces = self._pieces.by_speaker[voice // len(SHIFTS)]
            number = pieces[rng.integers(len(pieces))]
            crops.append(
                self.tape.crops(number, len(HERTZ) * int(rng.integers(self._pieces.frames(number))))[0]
            )
        return {"voices": np.stack(crops), "speaker": voices}
