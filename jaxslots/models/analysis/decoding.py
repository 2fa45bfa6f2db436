"""From the logits along a recording to its beats, chords, keys and tags."""

import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float
from ml_collections import ConfigDict
from scipy.special import expit, softmax

from jaxslots.data.annotated.annotated_crops import AnalysisFormat
from jaxslots.models.analysis import bars, beats, chords, keys, presence
from jaxslots.models.analysis.viterbi import runs, viterbi
from jaxslots.music.annotations import Beat, Span
from jaxslots.music.harmony import NONE

NO_BEAT = -5.0  # A logit.

_SHORTEST_KEYLESS_SECONDS = 10.0  # A key lasts through a shorter break.


class Decoder:
    """Each method gives None if the model has no head for it.

    `logits` are those of `AnalysisModel.logits`, whose times are `stretch` times those of the recording, which lasts
    `seconds`. `settings` are the config's `eval`.
    """

    def __init__(
        self,
        logits: Mapping[str, np.ndarray],
        form: AnalysisFormat,
        settings: ConfigDict,
        seconds: float,
        stretch: float,
    ) -> None:
        self._logits, self._form, self._settings = logits, form, settings
        self._seconds, self._stretch = seconds, stretch
        self._step = form.hop * form.harmony_stride / form.rate / stretch

    @functools.cached_property
    def _triads(self) -> Float[np.ndarray, "time 25"]:
        return softmax(self._logits["chord"], 1)

    @functools.cached_property
    def _presence(self) -> presence.Presence | None:
        if not self._settings.detect_music or not {"downbeat", "chord"} <= self._logits.keys():
            return None
        beat_logits = self._logits["downbeat"][:, 0].reshape(len(self._triads), -1)
        return presence.find(beat_logits, self._triads, self._logits["partials"], self._step)

    def _times(self, stride: int, count: int) -> Float[np.ndarray, " time"]:
        return self._form.times(stride, count) / self._stretch

    def beats(self, tempo: float | None, meter: int | None) -> tuple[Beat, ...] | None:
        """With the caller's hints."""
        if (curves := self._logits.get("downbeat")) is None:
            return None
        curve, times = curves[:, 0], self._times(self._form.beat_stride, len(curves))
        if self._presence is not None:
            curve = np.where(self._presence.pulse.repeat(len(curve) // len(self._triads)), curve, NO_BEAT)
        wanted = np.arange(0, self._seconds, 1 / beats.RATE)
        even = np.stack([np.interp(wanted, times, its) for its in (curve, curves[:, 1])], 1)
        meters = self._settings.meters if meter is None else (meter,)
        tracker = beats.Tracker(meters, self._settings.steadiness, tempo)
        return tracker(even, self._chord_changes if "chord" in self._logits else None)

    def _chord_changes(self, seconds: Float[np.ndarray, " beats"]) -> Float[np.ndarray, " beats"]:
        return bars.chord_changes(self._triads, np.rint(seconds / self._step).astype(int))

    def chords(self, full: bool) -> tuple[Span, ...] | None:
        """Triads; or if `full`, with sevenths and inversions."""
        if (scores := self._logits.get("chord")) is None:
            return None
        path = viterbi(scores, self._settings.chord_change)
        if self._presence is not None:
            path[~self._presence.harmony] = NONE
        times = self._times(self._form.harmony_stride, len(path))
        if not full:
            return chords.spans(path, times, self._seconds)
        path, labels = chords.in_full(path, self._logits["partials"], self._step)
        return chords.spans(path, times, self._seconds, labels)

    def keys(self) -> tuple[Span, ...] | None:
        """A model without chords gives one key."""
        if (scores := self._logits.get("key")) is None:
            return None
        head, counted = softmax(scores[:, :NONE], 1), scores.argmax(1) != NONE
        if self._presence is not None:
            counted = self._presence.harmony & ~self._logits["partials"]["silent"]
        if "chord" in self._logits:
            reach = self._form.frames // self._form.harmony_stride // 2
            path = keys.find(
                head, self._triads, self._logits["partials"]["chroma"], counted, self._step, reach
            )
        else:
            path = np.full(len(head), head[counted].sum(0).argmax() if counted.any() else NONE)
        if self._presence is not None:
            path[self._lasting(~self._presence.harmony)] = NONE
        return chords.spans(path, self._times(self._form.harmony_stride, len(path)), self._seconds)

    def _lasting(self, keyless: Bool[np.ndarray, " time"]) -> Bool[np.ndarray, " time"]:
        lengths = np.array([run.stop - run.start for run in runs(keyless)])
        return keyless & (lengths * self._step >= _SHORTEST_KEYLESS_SECONDS).repeat(lengths)

    def tags(self) -> dict[str, float] | None:
        """Each tag's probability, over the chunks that have music."""
        if (scores := self._logits.get("tagging")) is None:
            return None
        if self._presence is not None:
            music = self._presence.harmony | self._presence.pulse
            scores = scores[[music[start:stop].any() for start, stop in self._logits["tagged_frames"]]]
        # A genre holds throughout, but an instrument may play in one chunk alone.
        likely = expit(scores) if len(scores) else np.zeros((1, len(self._form.tags)))
        return dict(zip(self._form.tags, ((likely.mean(0) + likely.max(0)) / 2).tolist(), strict=True))
