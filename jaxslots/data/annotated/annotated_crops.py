"""Crops of annotated songs, with their labels as curves and the rolls of their transcribed notes."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxslots.data.pipeline import Arrays, Draws, Example
from jaxslots.data.songs.song import StoredSongs
from jaxslots.io import audio as audio_io
from jaxslots.io.buffer import cut
from jaxslots.music import harmony, note_table, rolls
from jaxslots.music.annotations import Annotations, classes_at
from jaxslots.music.instruments import DRUMS, INSTRUMENTS
from jaxslots.music.note_table import NoteTable

STRUCK, HELD = 255, 128  # In a roll.

_BEAT_SECONDS, _DOWNBEAT_SECONDS = 0.06, 0.15  # Triangles about a beat fall to zero this far on either side.
_UNLABELLED_SECONDS = 1.0  # Further than this before the first beat or after the last, nothing is known.
_SHORTENED_SHARE = 0.04


@dataclasses.dataclass(frozen=True)
class AnalysisFormat:
    """Frame i is centred on sample i * hop. A curve's value is that of the middle of `stride` frames."""

    rate: int
    hop: int
    frames: int
    beat_stride: int
    harmony_stride: int
    roll_channels: int  # None; pitched and drums; or each class.
    tags: tuple[str, ...]

    @property
    def samples(self) -> int:
        return self.frames * self.hop

    def times(self, stride: int, count: int | None = None) -> np.ndarray:
        steps = np.arange(self.frames // stride if count is None else count)
        return (steps * stride + (stride - 1) / 2) * self.hop / self.rate

    def inputs(self) -> Arrays:
        notes = {
            "rolls": ((self.frames, rolls.KEYS, self.roll_channels), np.uint8),
            "playing": ((self.frames, len(INSTRUMENTS)), np.uint8),
        }
        return {"sound": ((self.samples,), np.float32), **(notes if self.roll_channels else {})}

    def arrays(self) -> Arrays:
        """Beats and tags come with a weight for each value, which is 0 where it is not known."""
        beats, classes = (2, self.frames // self.beat_stride), (self.frames // self.harmony_stride,)
        return {
            **self.inputs(),
            **dict.fromkeys(("beat", "downbeat"), (beats, np.float32)),
            **dict.fromkeys(("chord", "key"), (classes, np.int32)),
            "tags": ((2, len(self.tags)), np.float32),
        }

    def rolls(self, notes: NoteTable) -> dict[str, np.ndarray]:
        if not self.roll_channels:
            return {}
        made: dict[str, np.ndarray] = {name: np.zeros(*self.inputs()[name]) for name in ("rolls", "playing")}
        notes = rolls.on_keyboard(notes)
        first, last = (np.rint(notes[end] * self.rate / self.hop).astype(int) for end in ("onset", "offset"))
        channels = notes["instrument"] if self.roll_channels > 2 else (notes["instrument"] == DRUMS) * 1
        keys = notes["pitch"] - rolls.LOWEST
        for start, stop, key, channel, instrument in zip(
            first.clip(0), (last + 1).clip(0), keys, channels, notes["instrument"], strict=True
        ):
            made["rolls"][start:stop, key, channel], made["playing"][start:stop, instrument] = HELD, 1
        inside = (first >= 0) & (first < self.frames)
        made["rolls"][first[inside], keys[inside], channels[inside]] = STRUCK
        return made

    def targets(self, labels: Annotations, seconds: float) -> dict[str, np.ndarray]:
        """`labels` are timed from the crop's start. After `seconds` there is silence."""
        times, slow = self.times(self.beat_stride), self.times(self.harmony_stride)
        beat, downbeat = np.zeros((2, 2, len(times)), np.float32)
        if labels.beats:
            at, positions = np.array(labels.beats).T
            nearest = np.searchsorted((at[1:] + at[:-1]) / 2, times)
            distance, step = np.abs(times - at[nearest]), self.beat_stride * self.hop / self.rate
            sounding = at[nearest] < seconds
            beat[0] = (1 - distance / max(_BEAT_SECONDS, 1.5 * step)).clip(0) * sounding
            beat[1] = (times > at[0] - _UNLABELLED_SECONDS) & (times < at[-1] + _UNLABELLED_SECONDS)
            downbeat[0] = positions[nearest] == 1
            downbeat[1] = (1 - distance / _DOWNBEAT_SECONDS).clip(0) * (positions[nearest] > 0) * sounding
        chord, key = (classes_at(spans or (), slow) for spans in (labels.chords, labels.keys))
        chord[slow > seconds], key[slow > seconds] = harmony.NONE, harmony.NONE
        tags = tag_targets(labels, self.tags)
        return {"beat": beat, "downbeat": downbeat, "chord": chord, "key": key, "tags": tags}


def tag_targets(labels: Annotations, tags: Sequence[str]) -> np.ndarray:
    """Whether each tag holds, and whether that is known."""
    known = [labels.instruments if tag in INSTRUMENTS and labels.instruments else labels.tags for tag in tags]
    holds = [tag in (its or ()) for tag, its in zip(tags, known, strict=True)]
    return np.array([holds, [its is not None for its in known]], np.float32)


@dataclasses.dataclass(frozen=True)
class AnnotatedCrops(Draws):
    """`per_song` crops of each song that is `chosen`.

    With `most_semitones`, a crop is played up to so much faster or slower, which transposes and stretches it.
    """

    songs: StoredSongs
    annotations: Sequence[Annotations]
    notes: Sequence[NoteTable] | None
    chosen: Sequence[int]
    form: AnalysisFormat
    per_song: int
    most_semitones: int
    known_tags: np.ndarray | bool = True

    def __len__(self) -> int:
        return len(self.chosen) * self.per_song

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        number, form = self.chosen[index % len(self.chosen)], self.form
        semitones = int(rng.binomial(2 * self.most_semitones, 0.5)) - self.most_semitones
        speed, whole = 2 ** (semitones / 12), self.songs.infos[number].samples
        length = min(round(form.samples * speed), whole)
        if self.most_semitones and rng.random() < _SHORTENED_SHARE:
            length = int(rng.integers(length // 8, length) + 1)
        start = int(rng.integers(whole - length + 1))
        sound = audio_io.resample(
            self.songs.read(number, start, length).mixture, form.rate * speed, form.rate
        )
        begins, ends, spare = start / form.rate, (start + length) / form.rate, 2 * _UNLABELLED_SECONDS
        labels = (
            self.annotations[number].excerpt(begins - spare, ends + spare).moved(semitones, 1 / speed, -spare)
        )
        notes = note_table.excerpt(self.notes[number] if self.notes else note_table.EMPTY, begins, ends)
        notes["offset"] = notes["offset"].clip(None, ends - begins)
        notes["pitch"] += semitones * (notes["instrument"] != DRUMS)
        targets = form.targets(labels, len(sound) / form.rate)
        targets["tags"][1] *= self.known_tags
        rolled = form.rolls(note_table.sped_up(notes, speed))
        return {"sound": cut(sound.astype(np.float32), 0, form.samples), **rolled, **targets}
