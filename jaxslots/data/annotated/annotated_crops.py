"""Which crop of an annotated song, at which speed: the host's half of an example. The step plays it."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxslots.data.pipeline import Arrays, Draws, Example
from jaxslots.data.songs.song import StoredSongs
from jaxslots.data.tape import Tape, crop_shape
from jaxslots.music import harmony, note_table, rolls
from jaxslots.music.annotations import Annotations, classes_at
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, NO_INSTRUMENT
from jaxslots.music.note_table import NoteTable

STRUCK, HELD = 255, 128  # In a roll.
UNLABELLED_SECONDS = 1.0  # Further than this before the first beat or after the last, nothing is known.

_SPARE_SECONDS = 2 * UNLABELLED_SECONDS  # Of beats, on either side of a crop.
_BEATS_PER_SECOND, _NOTES_PER_SECOND = 12, 64  # The most that a crop has room for.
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
    most_semitones: int = (
        0  # By which a crop may be played faster or slower, which transposes and stretches it.
    )

    @property
    def samples(self) -> int:
        return self.frames * self.hop

    @property
    def taken(self) -> int:
        """The samples of a crop, before its speed is changed."""
        return math.ceil(self.samples * 2 ** (self.most_semitones / 12))

    @property
    def most_beats(self) -> int:
        return math.ceil((self.samples / self.rate + 2 * _SPARE_SECONDS) * _BEATS_PER_SECOND)

    def times(self, stride: int, count: int | None = None) -> np.ndarray:
        steps = np.arange(self.frames // stride if count is None else count)
        return (steps * stride + (stride - 1) / 2) * self.hop / self.rate

    def inputs(self) -> Arrays:
        notes = {
            "rolls": ((self.frames, rolls.KEYS, self.roll_channels), np.uint8),
            "playing": ((self.frames, len(INSTRUMENTS)), np.uint8),
        }
        return {"sound": ((self.samples,), np.float32), **(notes if self.roll_channels else {})}

    def arrays(self, resident: bool = False) -> Arrays:
        """Of an example."""
        return {
            "sound": crop_shape(1, self.taken, resident),
            "semitones": ((), np.float32),
            "seconds": ((), np.float32),  # After which there is silence.
            "is_dry": ((), np.bool_),  # Whether it still needs a room and a microphone.
            "beats": ((self.most_beats, 2), np.float32),  # Times and positions, padded with infinity.
            **dict.fromkeys(("chord", "key"), ((self.frames // self.harmony_stride,), np.int32)),
            "tags": ((2, len(self.tags)), np.float32),
            **{name: (its.shape, its.dtype.type) for name, its in self.events(note_table.EMPTY).items()},
        }

    def events(self, notes: NoteTable) -> dict[str, np.ndarray]:
        """What `rolls` needs of a crop's notes."""
        if not self.roll_channels:
            return {}
        count = rolls.KEYS + _NOTES_PER_SECOND * self.samples // self.rate
        return {"notes": note_table.events(rolls.on_keyboard(notes), count, fields=5)}

    def rolls(self, example: Mapping[str, Array]) -> dict[str, Array]:
        """On the device, the network's inputs from one example's `events`."""
        if not self.roll_channels:
            return {}
        notes, rate = example["notes"][:, :4], self.rate / self.hop
        instrument = example["notes"][:, 4].astype(int)
        channel = instrument if self.roll_channels > 2 else (instrument == DRUMS) * 1
        held, struck = (
            rolls.on_device(its, channel, self.roll_channels, self.frames, rate)[1].transpose(1, 2, 0)
            for its in (notes, notes.at[:, 1].set(notes[:, 0]))
        )
        # A roll with a key for each class.
        _, playing, _ = rolls.on_device(
            notes.at[:, 2].set(rolls.LOWEST + instrument), 0 * channel, 1, self.frames, rate
        )
        return {
            "rolls": jnp.maximum(held * HELD, struck * STRUCK).astype(jnp.uint8),
            "playing": playing[0, :, : len(INSTRUMENTS)].astype(jnp.uint8),
        }

    def targets(self, labels: Annotations, seconds: float) -> dict[str, np.ndarray]:
        """`labels` are timed from the crop's start. After `seconds` there is silence."""
        slow, beats = self.times(self.harmony_stride), np.full((self.most_beats, 2), np.inf, np.float32)
        if labels.beats:
            beats[: len(labels.beats)] = labels.beats[: len(beats)]
        chord, key = (classes_at(spans or (), slow) for spans in (labels.chords, labels.keys))
        chord[slow > seconds], key[slow > seconds] = harmony.NONE, harmony.NONE
        return {"beats": beats, "chord": chord, "key": key, "tags": tag_targets(labels, self.tags)}


def tag_targets(labels: Annotations, tags: Sequence[str]) -> np.ndarray:
    """Whether each tag holds, and whether that is known."""
    known = [labels.instruments if tag in INSTRUMENTS and labels.instruments else labels.tags for tag in tags]
    holds = [tag in (its or ()) for tag, its in zip(tags, known, strict=True)]
    return np.array([holds, [its is not None for its in known]], np.float32)


@dataclasses.dataclass(frozen=True)
class AnnotatedCrops(Draws):
    """`per_song` crops of each song that is `chosen`. The songs that are `dry` get their room in the step."""

    songs: StoredSongs
    tape: Tape
    annotations: Sequence[Annotations]
    notes: Sequence[NoteTable] | None
    chosen: Sequence[int]
    form: AnalysisFormat
    per_song: int
    known_tags: np.ndarray
    dry: Sequence[bool]

    def __len__(self) -> int:
        return len(self.chosen) * self.per_song

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        number, form = self.chosen[index % len(self.chosen)], self.form
        semitones = int(rng.binomial(2 * form.most_semitones, 0.5)) - form.most_semitones
        speed, whole = 2 ** (semitones / 12), self.songs.samples(number)
        length = min(round(form.samples * speed), whole)
        if form.most_semitones and rng.random() < _SHORTENED_SHARE:
            length = int(rng.integers(length // 8, length) + 1)
        start = int(rng.integers(whole - length + 1))
        begins, ends, seconds = start / form.rate, (start + length) / form.rate, length / form.rate / speed
        labels = self.annotations[number].excerpt(begins - _SPARE_SECONDS, ends + _SPARE_SECONDS)
        example = form.targets(labels.moved(semitones, 1 / speed, -_SPARE_SECONDS), seconds)
        example["tags"][1] *= self.known_tags
        if self.notes:
            notes = note_table.excerpt(self.notes[number], begins, ends)
            notes["offset"] = notes["offset"].clip(None, ends - begins)
            notes["pitch"] += semitones * (notes["instrument"] != DRUMS)
            example |= form.events(note_table.sped_up(notes, speed))
        return example | {
            "sound": self.tape.crops(number, start).get(NO_INSTRUMENT, self.tape.silence),
            "semitones": np.array(semitones, np.float32),
            "seconds": np.array(seconds, np.float32),
            "is_dry": np.array(self.dry[number]),
        }
