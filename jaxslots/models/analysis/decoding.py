"""From the logits along a recording to its beats, chords, keys and tags."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict
from scipy.special import expit, softmax

from jaxslots.data.annotated.annotated_crops import AnalysisFormat
from jaxslots.decoding.paths import true_runs, viterbi
from jaxslots.models.analysis import bars, beats, chords, compound, keys, presence
from jaxslots.music.annotations import Beat, Span
from jaxslots.music.harmony import NONE

NO_BEAT = -5.0  # A logit.

_SHORTEST_KEYLESS_SECONDS = 10.0  # A key lasts through a shorter break.

Tags = list[tuple[range, Float[np.ndarray, " tags"]]]  # The frames and logits of each chunk that sounds.


class Frames(NamedTuple):
    """Arrays of [time, ...], a row for each frame of the chords. What the model has no head for is None."""

    silent: Any
    beats: Any = None  # Logits, of [time, the beats' frames within it].
    downbeats: Any = None
    attacks: Any = None  # With the beats: [time, hops within it, bands].
    chords: Any = None  # Logits of `harmony.TRIADS`.
    keys: Any = None
    partials: Any = None  # `Partials`, with the chords.


class Decoder:
    """Each method gives None if the model has no head for it.

    The times of `frames` are `stretch` times those of the recording, which lasts `seconds`.
    `settings` are the config's `eval`.
    """

    def __init__(
        self,
        frames: Frames,
        tags: Tags | None,
        form: AnalysisFormat,
        settings: ConfigDict,
        seconds: float,
        stretch: float,
    ) -> None:
        self._frames, self._tags, self._form, self._settings = frames, tags, form, settings
        self._seconds, self._stretch = seconds, stretch
        self._step = form.hop * form.harmony_stride / form.rate / stretch

    @functools.cached_property
    def _triads(self) -> Float[np.ndarray, "time 25"]:
        return softmax(self._frames.chords, 1)

    @functools.cached_property
    def _presence(self) -> presence.Presence | None:
        frames = self._frames
        if not self._settings.detect_music or frames.beats is None or frames.chords is None:
            return None
        return presence.find(frames.beats, self._triads, frames.partials, ~frames.silent, self._step)

    def _times(self, stride: int, count: int) -> Float[np.ndarray, " time"]:
        return self._form.times(stride, count) / self._stretch

    def beats(self, tempo: float | None, meter: int | None) -> tuple[tuple[Beat, ...] | None, bool]:
        """With the caller's hints; and whether they divide in three."""
        if (curve := self._frames.beats) is None:
            return None, False
        times = self._times(self._form.beat_stride, curve.size)
        if self._presence is not None:
            curve = np.where(self._presence.pulse[:, None], curve, NO_BEAT)
        wanted = np.arange(0, self._seconds, 1 / beats.RATE)
        even = np.stack([np.interp(wanted, times, its.ravel()) for its in (curve, self._frames.downbeats)], 1)
        tracker = beats.Tracker(self._settings.meters, self._settings.steadiness, tempo, meter)
        rises = self._frames.attacks.reshape(-1, self._frames.attacks.shape[-1])
        attacks = compound.Attacks(rises, self._form.harmony_stride / self._step, meter in beats.IN_EIGHTHS)
        return tracker(even, self._chord_changes, attacks)

    def _chord_changes(self, seconds: Float[np.ndarray, " beats"]) -> Float[np.ndarray, " beats"]:
        if self._frames.chords is None:
            return np.zeros(len(seconds))
        return bars.chord_changes(self._triads, np.rint(seconds / self._step).astype(int))

    def chords(self, full: bool) -> tuple[Span, ...] | None:
        """Triads; or if `full`, with sevenths and inversions."""
        if (scores := self._frames.chords) is None:
            return None
        path = viterbi(scores, self._settings.chord_change)
        if self._presence is not None:
            path[~self._presence.harmony] = NONE
        times = self._times(self._form.harmony_stride, len(path))
        if not full:
            return chords.spans(path, times, self._seconds)
        path, labels = chords.in_full(path, self._frames.partials, self._step)
        return chords.spans(path, times, self._seconds, labels)

    def keys(self) -> tuple[Span, ...] | None:
        """A model without chords gives one key."""
        if (scores := self._frames.keys) is None:
            return None
        head, counted = softmax(scores[:, :NONE], 1), scores.argmax(1) != NONE
        if self._presence is not None:
            counted = self._presence.harmony & ~self._frames.silent
        if self._frames.chords is not None:
            reach = self._form.frames // self._form.harmony_stride // 2
            path = keys.find(head, self._triads, self._frames.partials.chroma, counted, self._step, reach)
        else:
            path = np.full(len(head), head[counted].sum(0).argmax() if counted.any() else NONE)
        if self._presence is not None:
            for run in true_runs(~self._presence.harmony, shortest=_SHORTEST_KEYLESS_SECONDS / self._step):
                path[run] = NONE
        return chords.spans(path, self._times(self._form.harmony_stride, len(path)), self._seconds)

    def tags(self) -> dict[str, float] | None:
        """Each tag's probability, over the chunks that have music."""
        if self._tags is None:
            return None
        music = None if self._presence is None else self._presence.harmony | self._presence.pulse
        scores = [logits for frames, logits in self._tags if music is None or music[frames].any()]
        # A genre holds throughout, but an instrument may play in one chunk alone.
        likely = expit(scores) if scores else np.zeros((1, len(self._form.tags)))
        return dict(zip(self._form.tags, ((likely.mean(0) + likely.max(0)) / 2).tolist(), strict=True))
