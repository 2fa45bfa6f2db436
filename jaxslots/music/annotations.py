"""What people have written down about a song: its beats, chords, keys and tags."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslots.music import harmony


class Span(NamedTuple):
    """A chord or a key, and when it lasts."""

    start: float  # In seconds.
    end: float
    label: str


class Beat(NamedTuple):
    """A beat's time in seconds, and its place in the bar."""

    time: float
    position: int  # 1 for a downbeat, more for another beat, and 0 where it is not known.


@dataclasses.dataclass(frozen=True)
class Annotations:
    """None is what nobody has labelled."""

    beats: tuple[Beat, ...] | None = None
    chords: tuple[Span, ...] | None = None
    keys: tuple[Span, ...] | None = None
    tags: tuple[str, ...] | None = None
    instruments: tuple[str, ...] | None = None  # Known where the song was rendered.
    collection: str = ""

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Annotations":
        rows: dict[str, Any] = {"beats": Beat._make, "chords": Span._make, "keys": Span._make}
        fields: dict[str, Any] = {
            name: tuple(map(rows.get(name, str), value)) if isinstance(value, list | tuple) else value
            for name, value in stored.items()
        }
        return cls(**fields)

    def filled(self, other: "Annotations") -> "Annotations":
        """With what `other` has and this lacks."""
        lacking = (name for name, value in vars(self).items() if value is None)
        return dataclasses.replace(self, **{name: getattr(other, name) for name in lacking})

    def moved(self, semitones: int = 0, stretch: float = 1.0, delay: float = 0.0) -> "Annotations":
        """Delayed first, and then stretched."""

        def move(spans: tuple[Span, ...] | None) -> tuple[Span, ...] | None:
            return spans and tuple(
                Span((start + delay) * stretch, (end + delay) * stretch, harmony.transposed(label, semitones))
                for start, end, label in spans
            )

        beats = self.beats and tuple(
            Beat((time + delay) * stretch, position) for time, position in self.beats
        )
        return dataclasses.replace(self, beats=beats, chords=move(self.chords), keys=move(self.keys))

    def excerpt(self, start: float, stop: float) -> "Annotations":
        """Timed from `start`."""

        def cut(spans: tuple[Span, ...] | None) -> tuple[Span, ...] | None:
            return spans and tuple(
                Span(max(span.start, start) - start, min(span.end, stop) - start, span.label)
                for span in spans
                if span.start < stop and span.end > start
            )

        beats = self.beats and tuple(
            Beat(time - start, at) for time, at in self.beats if start <= time < stop
        )
        return dataclasses.replace(self, beats=beats, chords=cut(self.chords), keys=cut(self.keys))

    def summary(self, counts: bool = True) -> str:
        """Such as "40 beats, 10 downbeats, 12 chords", or without `counts`, the kinds alone."""
        downbeats = [beat for beat in self.beats or () if beat.position == 1]
        kinds = {
            "beats": self.beats,
            "downbeats": downbeats,
            "chords": self.chords,
            "keys": self.keys,
            "tags": self.tags,
        }
        held = [f"{len(labels)} {kind}" if counts else kind for kind, labels in kinds.items() if labels]
        return ", ".join(held) or "no labels"

    def end(self) -> float:
        """The time of the last beat, or of the last change of chord or key."""
        return max((labels[-1][0] for labels in (self.beats, self.chords, self.keys) if labels), default=0.0)

    def main_key(self) -> str | None:
        """The major or minor key that lasts longest."""
        keys = [span for span in self.keys or () if span.label in harmony.TRIADS[: harmony.NONE]]
        seconds = {
            key.label: sum(end - start for start, end, its in keys if its == key.label) for key in keys
        }
        return max(seconds, key=seconds.__getitem__, default=None)


def classes_at(spans: Sequence[Span], times: Float[np.ndarray, " time"]) -> Int[np.ndarray, " time"]:
    """The class of the chord or key at each of the rising `times`; UNKNOWN where there is no span."""
    classes = np.full(len(times), harmony.UNKNOWN, np.int32)
    for start, end, label in spans:
        classes[slice(*np.searchsorted(times, (start, end)))] = harmony.triad_class(label)
    return classes
