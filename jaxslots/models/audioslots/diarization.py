"""Decides, for each step of a recording, who talks, and which speaker each of the two slots holds.

The separator's slots may change places, may hold one speaker after another, and may share a lone voice. So their
embeddings are clustered into speakers, and the Viterbi algorithm picks a pair of speakers for every step. A pair that
names one speaker twice joins the slots. The constants were chosen on validation speakers and on real meetings.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float, Int

from jaxslots.data.speech.bands import STEP
from jaxslots.decoding.paths import true_runs, viterbi
from jaxslots.io.audio import RATE
from jaxslots.models.audioslots import clustering
from jaxslots.models.audioslots.clustering import Sums, unit

STEP_SECONDS = STEP / RATE
MOST_SPEAKERS = 12  # The work of telling them apart grows with the fourth power of their number.
NOBODY = -1

Labels = Int[np.ndarray, "steps 2"]  # The speaker of each slot.
Talking = Bool[np.ndarray, "speakers steps"]

# In steps. A pause under `_BREATH` never ends a turn, and one under `_PAUSE` only if someone else talks in it.
_SEGMENT, _NEAR, _COARSE = 16, 15, 4
_BREATH, _PAUSE, _SHORTEST_TURN = 8, 16, 3
_MOST_SEGMENTS, _MOST_FOUND, _SPARE_CLUSTERS = 1000, 4, 2
# Shares of the power nearby, and of the power of the recording's speech, under which a slot counts as silent.
_LEAK, _FLOOR = 0.1, 2e-3
_BLEED = 0.02  # As `_LEAK`, from another person's microphone.
_SPEECH, _TWO = 0.5, 0.3  # How sure it must be that someone talks, and that two do.
_BALANCE = 0.05  # The share of the weaker of two unlike slots at which it is half sure that two people talk.
# In units of cosine, for a step. Joined slots gain the first, less the second where two people seem to talk.
_JOINING, _JOINING_TWO = 0.1, 0.35
_CHANGE, _CHANGE_SLOT = 0.2, 0.1  # The cost of any change of speakers, and for each slot that changes.
_CHANGE_HEARD = 0.2  # More for a slot that is heard on both sides, so that changes fall in its pauses.
# Clusters that are nearer are one speaker: if their number is not known, if it is, and on one person's microphone.
_SAME, _SAME_IF_COUNTED, _SAME_MICROPHONE = 0.3, 0.1, 0.4
_SURELY_SAME = 0.7  # Within this share of that distance, they are merged unrefined.
_OVERLAPPING = 0.3  # With so much of its speech seeming to be of two people, a recording has at least two.


class Evidence(NamedTuple):
    """What the networks say of each step. Its voices are the two slots, and their sum."""

    embeddings: Float[np.ndarray, "steps voices dim"]
    powers: Float[np.ndarray, "steps voices"]
    speech: Float[np.ndarray, " steps"]  # The probability that someone talks.


class _Slots(NamedTuple):
    embeddings: Float[np.ndarray, "steps 3 dim"]
    heard: Float[np.ndarray, "steps 2"]  # From 0 to 1.
    two: Float[np.ndarray, " steps"]  # How much it seems that two people talk around a step, from 0 to 1.


def diarize(evidence: Evidence, count: int | None) -> tuple[Labels, Talking]:
    """At most `count` speakers, or as many as are found, numbered as they first talk. Each of them has a turn.

    A slot that holds a voice with no turn gets NOBODY.
    """
    powers = evidence.powers.astype(np.float64)
    is_speech = evidence.speech > _SPEECH
    floor = _FLOOR * _speech_level(powers[is_speech, 2])
    is_speech &= powers[:, 2] > floor
    total = _nearby(powers[:, :2].sum(1))
    heard = is_speech[:, None] * powers[:, :2] / (powers[:, :2] + _LEAK * total[:, None] + floor)
    slots = _Slots(evidence.embeddings, heard, _two_talk(powers * is_speech[:, None], floor))
    if not heard.any():
        return np.full((len(heard), 2), NOBODY), np.zeros((0, len(heard)), bool)
    labels = _label(slots, count)
    talking = _talking(labels, powers, is_speech, slots.two)
    order = sorted(np.flatnonzero(talking.any(1)), key=lambda speaker: talking[speaker].argmax())
    numbers = np.full(len(talking), NOBODY)
    numbers[order] = range(len(order))
    return numbers[labels], talking[order]


def one_each(evidence: Evidence, is_counted: bool) -> Talking | None:
    """The turns of voices that are already apart. None if one is silent, or is clearly more than one person."""
    levels = evidence.powers / [_speech_level(power) for power in evidence.powers.T]
    heard = (evidence.speech[:, None] > _SPEECH) & (
        levels > _FLOOR + _BLEED * _nearby(levels.max(1))[:, None]
    )
    talking = _as_turns(heard.T)
    if not talking.any(1).all():
        return None
    for voice in range(0 if is_counted else len(talking)):
        own = (heard * levels / (levels + _LEAK * _nearby(levels) + _FLOOR))[:, [voice]]
        segments = _segments(_Slots(evidence.embeddings[:, [voice]], own, own[:, 0]))
        if len(clustering.cluster(segments, 1 + _SPARE_CLUSTERS, _SAME_MICROPHONE, 1)) > 1:
            return None
    return talking


def _label(slots: _Slots, count: int | None) -> Labels:
    talking = slots.heard.max(1)
    least = 2 if slots.two @ talking > _OVERLAPPING * talking.sum() else 1
    same = _SAME_IF_COUNTED if count else _SAME
    clusters = clustering.cluster(
        _segments(slots), (count or _MOST_FOUND) + _SPARE_CLUSTERS, _SURELY_SAME * same, count or least
    )
    while len(clusters) > 1:
        clusters = _sums(slots, _follow(slots, unit(clusters), _COARSE), len(clusters))
        merged, distance = clustering.merge_nearest(clusters)
        if len(clusters) <= (count or _MOST_FOUND) and (len(clusters) <= least or distance >= same):
            return _follow(slots, unit(clusters), 1)
        clusters = merged
    # Two people who talk at once, too briefly to cluster, stay in their slots.
    return np.tile([0, min(least, count or 2) - 1], (len(talking), 1))


def _talking(
    labels: Labels,
    powers: Float[np.ndarray, "steps 3"],
    is_speech: Bool[np.ndarray, " steps"],
    two: np.ndarray,
) -> Talking:
    """Speech is the loudest speaker's, and a second's where two seem to talk."""
    speakers = np.arange(labels.max() + 1)
    own = ((labels[..., None] == speakers) * powers[:, :2, None]).sum(1).T
    is_second = (own > _LEAK * _nearby(powers[:, 2])) & (two > _TWO)
    return _as_turns(is_speech & ((own.argmax(0) == speakers[:, None]) | is_second))


def _as_turns(heard: Talking) -> Talking:
    """A turn outlasts a breath, and a longer pause if nobody else talks in it."""
    talking = np.zeros_like(heard)
    for row, its in zip(talking, heard, strict=True):
        for run in true_runs(its, _BREATH, _SHORTEST_TURN):
            row[run] = True
    for pause in true_runs(talking.sum(0) == 0):
        if pause.start > 0 and pause.stop < min(pause.start + _PAUSE, heard.shape[1]):
            talking[talking[:, pause.start - 1] & talking[:, pause.stop], pause] = True
    return talking


def _segments(slots: _Slots) -> Sums:
    """Of each slot, about a second at a time. A long recording gives an even sample."""
    weights = STEP_SECONDS * slots.heard**2
    seconds = np.add.reduceat(weights, np.arange(0, len(weights), _SEGMENT))
    full = np.argwhere(seconds > 0.2 * seconds.max())
    rows = []
    for number, slot in full[:: len(full) // _MOST_SEGMENTS + 1].tolist():
        steps = slice(number * _SEGMENT, (number + 1) * _SEGMENT)
        rows.append(weights[steps, slot] @ slots.embeddings[steps, slot])
    return np.array(rows)


def _sums(slots: _Slots, labels: Labels, count: int) -> Sums:
    """Each speaker's embeddings. Where the slots are joined, that of their sum stands for both."""
    joined = labels[:, :1] == labels[:, 1:]
    weights = np.hstack([slots.heard * ~joined, slots.heard.max(1, keepdims=True) * joined]) ** 2
    shares = np.eye(count, dtype=np.float32)[labels[:, [0, 1, 0]]] * weights[..., None].astype(np.float32)
    return STEP_SECONDS * np.einsum("tvs,tvd->sd", shares, slots.embeddings)


def _follow(slots: _Slots, centres: Float[np.ndarray, "speakers dim"], every: int) -> Labels:
    """The best pair of speakers for each step. It may change `every` so many steps."""
    pairs = np.array(list(itertools.product(range(len(centres)), repeat=2)))
    # As a matmul, this would wake the threads of BLAS, which then spin for longer than it takes.
    cosines = np.einsum("tvd,sd->tvs", slots.embeddings, centres.astype(np.float32))
    cosines -= cosines.max(2, keepdims=True)  # A voice that is unlike everyone's favours no pair.
    each = slots.heard[..., None] ** 2 * cosines[:, :2]
    scores = each[:, 0, pairs[:, 0]] + each[:, 1, pairs[:, 1]]
    talking, two = slots.heard.max(1, keepdims=True) ** 2, slots.two[:, None]
    joined, gain = pairs[:, 0] == pairs[:, 1], talking * (_JOINING - _JOINING_TWO * two)
    scores[:, joined] = (scores[:, joined] + talking * cosines[:, 2]) / 2 + gain
    changed = (pairs[:, None] != pairs).astype(np.float64)
    costs = _CHANGE * changed.max(2) + _CHANGE_SLOT * changed.sum(2)
    edges = _CHANGE_HEARD * np.minimum(slots.heard, np.roll(slots.heard, 1, 0))
    scores = np.add.reduceat(scores / (1 + two), np.arange(0, len(two), every))
    path = viterbi(scores, costs if every > 1 else lambda step: costs + changed @ edges[step])
    return pairs[path.repeat(every)[: len(two)]]


def _nearby(values: Float[np.ndarray, "steps *rest"], steps: int = _NEAR) -> Float[np.ndarray, "steps *rest"]:
    """A moving average. A running sum would leave its rounding errors in the silences."""
    return scipy.ndimage.correlate1d(values, np.full(steps, 1 / steps), 0)


def _speech_level(power: Float[np.ndarray, " steps"]) -> float:
    """The mean power, which neither silences nor a few bangs change much."""
    return float((power.sum() / (np.sqrt(power).sum() + 1e-20)) ** 2) + 1e-20


def _two_talk(powers: Float[np.ndarray, "steps 3"], floor: float) -> Float[np.ndarray, " steps"]:
    """From the power of the weaker slot that is not a copy of the stronger, which is none if they take turns."""
    first, second, both = powers.T
    unlike = (first * second - (both - first - second) ** 2 / 4).clip(0) / (np.maximum(first, second) + 1e-20)
    share = _nearby(unlike) / (_nearby(first + second) + floor)
    return share**2 / (share**2 + _BALANCE**2)
