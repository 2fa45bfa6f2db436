"""What `analyze` returns."""

import functools
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxslots.io import audio as audio_io
from jaxslots.io import display, files, saving
from jaxslots.music.annotations import Annotations, Beat, Span
from jaxslots.music.synthesis import sketch
from jaxslots.music.tempo_fit import main_tempo
from jaxslots.music.tuning import STANDARD, tuning_remark

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGNATURE = "Analysed by jaxslots"


class Analysis:
    """Times are in seconds. What the model has no head for is None.

    Attributes:
    beats, downbeats: Times. The downbeats are among the beats.
    tempo: In beats a minute; None with under two beats.
    compound: Whether a beat is a dotted quarter note, as in 6/8 and 12/8.
    chords: Each with `start`, `end` and a `label` in Harte's syntax. They cover the recording; "N" is no chord.
    key: The one that lasts longest, such as "F#:min"; "N" if nothing has a key.
    keys: Each with `start`, `end` and a `label` like `key`. They cover the recording.
    tags: Those that hold, the likeliest first.
    tag_probabilities: Of every tag that the model knows.
    tuning: The frequency of the recording's A, in hertz. Chords and the key are named from it.
    """

    def __init__(
        self,
        seconds: float,
        *,
        beats: Sequence[Beat] | None = None,
        compound: bool = False,
        chords: Sequence[Span] | None = None,
        keys: Sequence[Span] | None = None,
        tags: Mapping[str, float] | None = None,
        tag_threshold: float = 0.5,
        opening: audio_io.Audio | None = None,
        tuning: float = STANDARD,
    ) -> None:
        """`opening` is the start of the recording, over which a notebook plays the beats and the chords."""
        self.seconds, self.tuning, self.compound = seconds, tuning, compound
        self._beats, self._opening = beats, opening
        self.beats = None if beats is None else tuple(time for time, _ in beats)
        self.downbeats = None if beats is None else tuple(time for time, position in beats if position == 1)
        self.chords = None if chords is None else tuple(chords)
        self.keys = None if keys is None else tuple(keys)
        self.key = None if keys is None else Annotations(keys=self.keys).main_key() or "N"
        self.tag_probabilities = (
            None if tags is None else dict(sorted(tags.items(), key=lambda item: -item[1]))
        )
        likely = (tag for tag, its in (self.tag_probabilities or {}).items() if its > tag_threshold)
        self.tags = None if tags is None else tuple(likely)

    @functools.cached_property
    def tempo(self) -> float | None:
        return main_tempo(self.beats or ())

    def to_dict(self) -> dict[str, Any]:
        """The content of the JSON file, rounded to thousandths."""
        chords, keys = (spans and [span._asdict() for span in spans] for spans in (self.chords, self.keys))
        content = {"generator": SIGNATURE, "seconds": self.seconds, "tempo": self.tempo, "key": self.key}
        content |= {"tuning": self.tuning, "tags": self.tags, "tag_probabilities": self.tag_probabilities}
        content |= {"compound": self.compound, "beats": self.beats, "downbeats": self.downbeats}
        text = json.dumps(content | {"chords": chords, "keys": keys})
        return json.loads(text, parse_float=lambda number: round(float(number), 3))

    def save(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Writes the JSON file. A different file at `path` is kept as `path.~1~`, unless `overwrite` is set."""
        saving.save_bytes(path, files.json_bytes(self.to_dict()), overwrite)

    def labs(self) -> dict[str, str]:
        """The text of a .lab file for "beats" and "downbeats", a time a line, and "chords" and "key", as spans."""
        events = {"beats": self.beats, "downbeats": self.downbeats}
        spans = {"chords": self.chords, "key": self.keys}
        return {
            name: "".join(f"{time:.3f}\n" for time in its) for name, its in events.items() if its is not None
        } | {
            name: "".join(f"{start:.3f}\t{end:.3f}\t{label}\n" for start, end, label in its)
            for name, its in spans.items()
            if its is not None
        }

    def figure(self) -> "Figure":
        from jaxslots.music.timeline import timeline

        return timeline(self.seconds, self._beats or (), self.chords or (), self.summary())

    def summary(self) -> str:
        tempo = f"{self.tempo:.0f} BPM{' in dotted quarters' * self.compound}" if self.tempo else "no beats"
        parts = [tempo] * (self.beats is not None)
        others = dict.fromkeys(span.label for span in self.keys or () if span.label not in ("N", self.key))
        also = f" (also {', '.join(others)})" if others else ""
        parts += ["no key" if self.key == "N" else f"key {self.key}{also}"] * (self.key is not None)
        parts += [f"{sum(span.label != 'N' for span in self.chords or ())} chords"] * (
            self.chords is not None
        )
        parts += [", ".join(self.tags or ()) or "no tags"] * (self.tags is not None)
        return "; ".join(parts) + tuning_remark(self.tuning)

    def __repr__(self) -> str:
        return f"Analysis({self.summary()})"

    def _repr_html_(self) -> str:
        clips = []
        if self._opening is not None and len(sound := self._opening.mono(display.RATE)):
            extent = len(sound) / display.RATE, display.RATE
            if self._beats:
                clips.append(("with its beats", sketch.over(sound, sketch.clicks(self._beats, *extent))))
            if self.chords:
                clips.append(("with its chords", sketch.over(sound, sketch.triads(self.chords, *extent))))
        likely = [f"{tag} {(self.tag_probabilities or {})[tag]:.0%}" for tag in self.tags or ()]
        facts = {"tags": ", ".join(likely)} if likely else {}
        return display.page(self.summary(), self.figure(), clips, seconds=self.seconds, facts=facts)
