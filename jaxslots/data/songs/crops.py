"""Which stretch of which song, and which instruments: the host's half of an example. `production` has the step's."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from jaxslots.data.pipeline import Arrays, Draws, Example
from jaxslots.data.songs.excerpts import Excerpt, ScoreExcerpts, StoredExcerpts
from jaxslots.data.songs.score import COLUMNS, PART
from jaxslots.data.tape import crop_shape
from jaxslots.dsp import sampler
from jaxslots.io.audio import RATE
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, NO_INSTRUMENT

Source = StoredExcerpts | ScoreExcerpts
Item = TypeVar("Item")

_PARTS, _GUESTS = 32, 2
_NOTES, _NOTES_A_SECOND = 128, 125  # An example has room for the first, and the second for each second.


@dataclasses.dataclass(frozen=True)
class CropFormat:
    """An example has `slots` instruments, and after them one more stem and roll: all the rest."""

    samples: int
    hop: int
    frames: int
    slots: int
    # Whether the slots hold the whole band, or instruments drawn from it as in the Jointist paper.
    whole_band: bool
    absent: int = 0  # How many drawn instruments are not in the crop.
    rarity: float = 0.5  # An instrument is drawn by its number of songs, to the power of minus this.
    remix: bool = False

    def arrays(self, synthesised: float, resident_tracks: int = 0) -> Arrays:
        """Where that share of the examples is played in the step, and the others are stored."""
        arrays: Arrays = {
            "instrument": ((self.slots,), np.int32),
            "notes": ((_NOTES + math.ceil(_NOTES_A_SECOND * self.samples / RATE), COLUMNS), np.float32),
            "has_notes": ((), np.float32),
            "has_stems": ((self.slots,), np.float32),
            "is_remixed": ((), np.bool_),
        }
        if synthesised < 1:
            crop, dtype = crop_shape(1, self.samples, bool(resident_tracks))
            arrays["tracks"] = ((resident_tracks or self.slots + 1, *crop), dtype)
            arrays |= {"slot": ((resident_tracks,), np.int32)} if resident_tracks else {}
        if synthesised > 0:
            arrays["program"], arrays["is_synthesised"] = ((_PARTS,), np.int32), ((), np.bool_)
            arrays["curves"] = ((2, _PARTS, -(-self.samples // sampler.BLOCK)), np.float16)
        return arrays


class Crops(Draws):
    """`per_song` crops of each song. With both sources, the share `synthesised` are of the scores."""

    def __init__(
        self,
        form: CropFormat,
        per_song: int,
        stored: StoredExcerpts | None = None,
        scores: ScoreExcerpts | None = None,
        synthesised: float = 0,
    ) -> None:
        self._form, self._sources = form, [its for its in (stored, scores) if its is not None]
        self._synthesised = synthesised if stored and scores else float(not stored)
        songs = [its for source in self._sources for its in source.instruments]
        self.length = len(songs) * per_song * all(source.instruments for source in self._sources)
        played = np.array([instrument for its in songs for instrument in its], int)
        self._odds = np.bincount(played, minlength=len(INSTRUMENTS)).clip(1) ** -form.rarity
        self.tape, most = stored.tape if stored else None, 0
        if stored and stored.tape.resident:
            most = max(map(len, stored.instruments)) + 1 + _GUESTS
        self.arrays = form.arrays(self._synthesised, most)

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        source = self._sources[-1 if rng.random() < self._synthesised else 0]
        excerpt = source.draw(rng, index % len(source.instruments))
        if is_remixed := self._form.remix and _is_separate(excerpt):
            excerpt = self._remix(rng, excerpt, source)
        choose = self._whole_band if self._form.whole_band else self._drawn
        example = self._example(excerpt, choose(rng, excerpt.playing, excerpt.in_song))
        example["is_remixed"][...] = is_remixed
        return example

    def _remix(self, rng: np.random.Generator, excerpt: Excerpt, source: Source) -> Excerpt:
        """Thins the band, at times to a soloist or to nothing, and lets in guests from another song."""
        kept, chance, guests = _shuffled(rng, excerpt.playing), rng.random(), None
        if chance < 0.16:
            kept = kept[: 0 if chance < 0.006 else rng.integers(1, 3)]
        else:
            kept = kept[:1] + [instrument for instrument in kept[1:] if rng.random() > 0.08]
            kept += [instrument for instrument in excerpt.in_song if instrument not in excerpt.playing]
        if chance > 0.85:
            other = source.draw(rng, int(rng.integers(len(source.instruments))))
            if (other.notes is None) == (excerpt.notes is None) and _is_separate(other):
                guests = other.only(_shuffled(rng, other.playing)[:_GUESTS])
        return excerpt.only({*kept} - {*guests.playing}).joined(guests) if guests else excerpt.only(kept)

    def _whole_band(
        self, rng: np.random.Generator, playing: Sequence[int], in_song: Sequence[int]
    ) -> list[int]:
        """Those that play, drums first; then, as a recogniser would have it, those at rest and a false one."""
        order = sorted(_shuffled(rng, playing), key=lambda instrument: instrument != DRUMS)
        order += [instrument for instrument in _shuffled(rng, in_song) if rng.random() < 0.7]
        order += [int(rng.integers(len(INSTRUMENTS)))] * (rng.random() < 0.3)
        return ([*dict.fromkeys(order)] + [NO_INSTRUMENT] * self._form.slots)[: self._form.slots]

    def _drawn(self, rng: np.random.Generator, playing: Sequence[int], in_song: Sequence[int]) -> list[int]:
        if not (form := self._form).slots:
            return []
        others = [instrument for instrument in range(len(INSTRUMENTS)) if instrument not in playing]
        pool = list(playing) or others
        present = rng.choice(pool, form.slots - form.absent, p=self._odds[pool] / self._odds[pool].sum())
        return [*present.tolist(), *rng.choice(others or pool, form.absent).tolist()]

    def _example(self, excerpt: Excerpt, instruments: list[int]) -> dict[str, np.ndarray]:
        example: dict[str, np.ndarray] = {name: np.zeros(*array) for name, array in self.arrays.items()}
        example["instrument"][:] = instruments
        # An instrument with no stem of its own may be sounding in the stem that has no name.
        example["has_stems"][:] = [
            excerpt.has_stems and (its in excerpt.tracks or NO_INSTRUMENT not in excerpt.tracks)
            for its in instruments
        ]
        notes, room = excerpt.notes, len(example["notes"])
        if notes is not None and (parts := min(len(excerpt.programs), _PARTS)):
            notes = notes[notes[:, PART] < parts][-room:]  # What there is no room for is not played either.
            example["program"][:parts] = excerpt.programs[:parts]
            example["curves"][:, :parts] = excerpt.curves[:, :parts]
            example["is_synthesised"][...] = True
        if notes is not None and len(notes) <= room:  # With notes missing, a crop would teach wrongly.
            example["notes"][: len(notes)], example["has_notes"][...] = notes, 1
        named = {its: instruments.index(its) for its in instruments if its != NO_INSTRUMENT}
        if "slot" in example:
            for row, (instrument, crop) in enumerate(excerpt.tracks.items()):
                example["tracks"][row], example["slot"][row] = crop, named.get(instrument, len(instruments))
        elif excerpt.tracks:
            # To add up the tracks that have no slot costs less than to send them.
            rest = np.zeros(example["tracks"].shape[1:], np.int32)
            for instrument, crop in excerpt.tracks.items():
                if instrument in named:
                    example["tracks"][named[instrument]] = crop
                else:
                    rest += crop
            example["tracks"][-1] = rest.clip(-(2**15), 2**15 - 1)
        return example


def _is_separate(excerpt: Excerpt) -> bool:
    return excerpt.has_stems and NO_INSTRUMENT not in excerpt.tracks


def _shuffled(rng: np.random.Generator, items: Sequence[Item]) -> list[Item]:
    rng.shuffle(copy := list(items))
    return copy
