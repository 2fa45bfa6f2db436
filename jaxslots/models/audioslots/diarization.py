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

Labels = Int[np.ndarray, "steps 2"]  # The speaker of each slot.
Talking = Bool[np.ndarray, "speakers steps"]

# In steps.
_SEGMENT, _NEAR, _AT_ONCE, _SHORTEST_PAUSE, _SHORTEST_TURN = 16, 15, 4096, 8, 3
_MOST_SEGMENTS, _ROUNDS = 1000, 2
# Shares of the power nearby, and of the power of the recording's speech, under which a slot counts as silent.
_LEAK, _FLOOR = 0.1, 1e-3
_SPEECH = 0.5
_BALANCE = 0.05  # The share of the weaker of two unlike slots at which it is half sure that two people talk.
# In units of cosine, for a step. Joined slots gain the first, less the second where two people seem to talk.
_JOINING, _JOINING_TWO = 0.05, 0.3
_CHANGE, _CHANGE_SLOT, _STEADIER = 0.7, 0.3, 1.0
# Clusters that are nearer are one speaker: if the number of speakers is not known, and if it is.
_SAME, _SAME_IF_COUNTED = 0.27, 0.1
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

    def stretches(self) -> list[slice]:
        """So that the embeddings are widened a few at a time."""
        return [slice(start, start + _AT_ONCE) for start in range(0, len(self.two), _AT_ONCE)]


def diarize(evidence: Evidence, count: int | None) -> tuple[Labels, Talking]:
    """At most `count` speakers, or as many as are found, numbered as they first talk. Each of them has a turn."""
    powers = evidence.powers.astype(np.float64)
    is_speech = evidence.speech > _SPEECH
    floor = _FLOOR * _speech_level(powers[is_speech, 2])
    is_speech &= powers[:, 2] > floor
    total = _nearby(powers[:, :2].sum(1))
    heard = is_speech[:, None] * powers[:, :2] / (powers[:, :2] + _LEAK * total[:, None] + floor)
    slots = _Slots(evidence.embeddings, heard, _two_talk(powers * is_speech[:, None], floor))
    if not heard.any():
        return np.zeros((len(heard), 2), int), np.zeros((0, len(heard)), bool)
    labels = _label(slots, count)
    talking = _talking(labels, powers, is_speech)
    order = sorted(np.flatnonzero(talking.any(1)), key=lambda speaker: talking[speaker].argmax())
    numbers = np.zeros(len(talking), int)
    numbers[order] = range(len(order))
    return numbers[labels], talking[order]


def _label(slots: _Slots, count: int | None) -> Labels:
    talking = slots.heard.max(1)
    least = 2 if slots.two @ talking > _OVERLAPPING * talking.sum() else 1
    clusters = clustering.cluster(_segments(slots), count or 4)
    while len(clusters) > 1:
        for _ in range(_ROUNDS):
            labels = _follow(slots, unit(clusters))
            clusters = _sums(slots, labels, len(clusters))
        merged, distance = clustering.merge_nearest(clusters)
        if len(clusters) <= least or distance >= (_SAME_IF_COUNTED if count else _SAME):
            return labels
        clusters = merged
    # Two people who talk at once, too briefly to cluster, stay in their slots.
    return np.tile([0, min(least, count or 2) - 1], (len(talking), 1))


def _talking(
    labels: Labels, powers: Float[np.ndarray, "steps 3"], is_speech: Bool[np.ndarray, " steps"]
) -> Talking:
    talking = np.zeros((labels.max() + 1, len(labels)), bool)
    for speaker, row in enumerate(talking):
        own = ((labels == speaker) * powers[:, :2]).sum(1)
        is_heard = is_speech & (own > _LEAK / 4 * _nearby(powers[:, 2]))
        for run in true_runs(is_heard, _SHORTEST_PAUSE, _SHORTEST_TURN):
            row[run] = True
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
    sums = np.zeros((count, slots.embeddings.shape[-1]))
    for steps in slots.stretches():
        shares = np.eye(count)[labels[steps][:, [0, 1, 0]]] * weights[steps, :, None]
        sums += (
            STEP_SECONDS * shares.reshape(-1, count).T @ slots.embeddings[steps].reshape(-1, sums.shape[1])
        )
    return sums


def _follow(slots: _Slots, centres: Float[np.ndarray, "speakers dim"]) -> Labels:
    pairs = np.array(list(itertools.product(range(len(centres)), repeat=2)))
    cosines = np.concatenate(
        [slots.embeddings[steps].astype(np.float32) @ centres.T for steps in slots.stretches()]
    )
    cosines -= cosines.max(2, keepdims=True)  # A voice that is unlike everyone's favours no pair.
    scores = sum(slots.heard[:, slot, None] ** 2 * cosines[:, slot, pairs[:, slot]] for slot in range(2))
    talking, two = slots.heard.max(1, keepdims=True) ** 2, slots.two[:, None]
    joined = pairs[:, 0] == pairs[:, 1]
    scores[:, joined] = (scores[:, joined] + talking * cosines[:, 2]) / 2 + talking * (
        _JOINING - _JOINING_TWO * two
    )
    changed = (pairs[:, None] != pairs).sum(2)
    return pairs[viterbi(scores / (1 + _STEADIER * two), _CHANGE * (changed > 0) + _CHANGE_SLOT * changed)]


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
