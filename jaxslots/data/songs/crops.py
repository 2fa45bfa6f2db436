"""Random crops of songs, with a choice of instruments, their stems and their piano rolls."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxslots.data.pipeline import Arrays, Draws, Example
from jaxslots.data.songs.song import Song, StoredSongs
from jaxslots.io.audio import RATE
from jaxslots.music import note_table, rolls
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, NO_INSTRUMENT
from jaxslots.music.synthesis.waves import amplitude

_TRIES = 8  # To find a crop in which something is played.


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

    def arrays(self) -> Arrays:
        roll = (self.slots + 1, self.frames, rolls.KEYS)
        return {
            "stems": ((self.slots + 1, self.samples), np.float32),
            "in_mixture": ((self.slots + 1,), np.float32),  # 0 for an instrument's second draw.
            "instrument": ((self.slots,), np.int32),
            "onset": (roll, np.uint8),  # 255 is 1.
            "frame": (roll, np.uint8),
            "velocity": (roll[1:], np.uint8),
            "present": ((len(INSTRUMENTS),), np.float32),
            "has_notes": ((), np.float32),
            "has_stems": ((self.slots,), np.float32),
        }


class Crops(Draws):
    """`per_song` crops of each song."""

    def __init__(self, songs: StoredSongs, form: CropFormat, per_song: int) -> None:
        self._songs, self._form, self.length = songs, form, len(songs) * per_song
        played = [instrument for info in songs.infos for instrument in info.instruments]
        self._odds = np.bincount(played, minlength=len(INSTRUMENTS)).clip(1) ** -form.rarity

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        number = index % len(self._songs)
        song, info = self._crop(rng, number), self._songs.infos[number]
        if self._form.remix and info.has_stems and NO_INSTRUMENT not in song.stems:
            song = self._remix(rng, song)
        choose = self._whole_band if self._form.whole_band else self._drawn
        return self._example(song, choose(rng, song.info.instruments, info.instruments), info.has_stems)

    def _crop(self, rng: np.random.Generator, number: int) -> Song:
        spare = max(self._songs.infos[number].samples - self._form.samples, 0)
        for _ in range(_TRIES):
            song = self._songs.read(number, int(rng.integers(spare + 1)), self._form.samples)
            if song.info.instruments and (song.notes is None or len(song.notes)):
                break
        return song

    def _remix(self, rng: np.random.Generator, song: Song) -> Song:
        """Thins the band, at times to a soloist or to nothing; lets in guests from another song; moves the faders."""
        kept, chance = rng.permutation(list(song.stems)).tolist(), rng.random()
        if chance < 0.16:
            kept = kept[: 0 if chance < 0.006 else rng.integers(1, 3)]
        else:
            kept = kept[:1] + [instrument for instrument in kept[1:] if rng.random() > 0.08]
        sources = dict.fromkeys(kept, song)
        if chance > 0.85:
            other = self._crop(rng, int(rng.integers(len(self._songs))))
            if (other.notes is None) == (song.notes is None) and NO_INSTRUMENT not in other.stems:
                sources |= dict.fromkeys(rng.permutation(list(other.stems))[:2].tolist(), other)
        stems = {i: source.stems[i] * amplitude(rng.normal(0, 3)) for i, source in sources.items()}
        notes = note_table.join(
            s.notes[s.notes["instrument"] == i] for i, s in sources.items() if s.notes is not None
        )
        return Song(song.name, stems, None if song.notes is None else notes)

    def _whole_band(
        self, rng: np.random.Generator, playing: Sequence[int], in_song: Sequence[int]
    ) -> list[int]:
        """Those that play, drums first; then, as a recogniser would have it, those at rest and a false one."""
        order = sorted(rng.permutation(playing).tolist(), key=lambda instrument: instrument != DRUMS)
        order += [instrument for instrument in rng.permutation(in_song).tolist() if rng.random() < 0.7]
        order += [int(rng.integers(len(INSTRUMENTS)))] * (rng.random() < 0.3)
        return ([*dict.fromkeys(order)] + [NO_INSTRUMENT] * self._form.slots)[: self._form.slots]

    def _drawn(self, rng: np.random.Generator, playing: Sequence[int], in_song: Sequence[int]) -> list[int]:
        form, others = self._form, np.setdiff1d(range(len(INSTRUMENTS)), playing)
        pool = list(playing) or others.tolist()
        present = rng.choice(pool, form.slots - form.absent, p=self._odds[pool] / self._odds[pool].sum())
        return [*present.tolist(), *rng.choice(others if len(others) else pool, form.absent).tolist()]

    def _example(self, song: Song, instruments: list[int], has_stems: bool) -> Example:
        form = self._form
        example: dict[str, np.ndarray] = {
            name: np.zeros(shape, dtype) for name, (shape, dtype) in form.arrays().items()
        }
        example["instrument"][:] = instruments
        example["in_mixture"][:] = [
            instrument not in instruments[:slot] for slot, instrument in enumerate(instruments)
        ] + [1]
        example["has_notes"][...] = song.notes is not None
        # An instrument with no stem of its own may be sounding in the stem that has no name.
        example["has_stems"][:] = [
            has_stems and (i in song.stems or NO_INSTRUMENT not in song.stems) for i in instruments
        ]
        for instrument, stem in song.stems.items():
            named = [slot for slot, its in enumerate(instruments) if its == instrument != NO_INSTRUMENT]
            for slot in named or [-1]:
                example["stems"][slot] += stem
        if song.notes is None:
            return example
        classes = song.notes["instrument"]
        example["present"][classes] = 1
        chosen = [classes == instrument for instrument in instruments] + [
            ~np.isin(classes, [*instruments, DRUMS])
        ]
        for slot, rows in enumerate(chosen):
            if rows.any():
                roll = rolls.to_rolls(song.notes[rows], form.frames, RATE / form.hop)
                example["onset"][slot], example["frame"][slot] = np.rint(roll.onset * 255), roll.frame * 255
                example["velocity"] = np.maximum(example["velocity"], (roll.velocity * 255).astype(np.uint8))
        return example
