"""Decides, for each step of a recording, which speaker each of the two slots holds.

The separator's slots may change places, may hold one speaker after another, and may share a lone voice. So their
embeddings are clustered into speakers, and the Viterbi algorithm picks a pair of speakers for every step. A pair that
names one speaker twice joins the slots. The constants were chosen on conversations of validation speakers.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float, Int

from jaxslots.data.speech.bands import STEP
from jaxslots.io.audio import RATE
from jaxslots.io.buffer import Signal
from jaxslots.models.audioslots import clustering
from jaxslots.models.audioslots.clustering import Sums, unit

STEP_SECONDS = STEP / RATE

Labels = Int[np.ndarray, "steps 2"]  # The speaker of each slot.
Products = Float[
    np.ndarray, "steps 2 2"
]  # The mean product of the slots' samples: their powers, and what they share.

# In steps.
_SEGMENT, _NEAR, _AT_ONCE, _SHORTEST_PAUSE, _SHORTEST_TURN = 16, 15, 256, 8, 3
_MOST_SEGMENTS, _ROUNDS = 1000, 2
# Shares of the power nearby, and of the power of the recording's speech, under which a slot counts as silent.
_LEAK, _FLOOR = 0.1, 1e-3
_BALANCE = 0.05  # The share of the weaker of two unlike slots at which it is half sure that two people talk.
# In units of cosine, for a step. Joined slots gain the first, less the second where two people seem to talk.
_JOINING, _JOINING_TWO = 0.05, 0.3
# The cost of any change of speakers; and more in a slot that is heard, and where two people seem to talk.
_CHANGE, _CHANGE_HEARD, _CHANGE_TWO = 0.7, 0.5, 2.0
# Clusters that are nearer are one speaker: if the number of speakers is not known, and if it is.
_SAME, _SAME_IF_COUNTED = 0.27, 0.1
_OVERLAPPING = 0.3  # With so much of its speech seeming to be of two people, a recording has at least two.


class _Evidence(NamedTuple):
    embeddings: Signal  # Of [steps, 3, dim]: each slot's, and their sum's.
    heard: Float[np.ndarray, "steps 2"]  # From 0 to 1.
    two: Float[np.ndarray, " steps"]  # How much it seems that two people talk around a step, from 0 to 1.

    def stretches(self) -> Iterator[tuple[slice, Float[np.ndarray, "steps 3 dim"]]]:
        for start in range(0, len(self.two), _AT_ONCE):
            yield (steps := slice(start, start + _AT_ONCE)), self.embeddings[steps]


def label(embeddings: Signal, products: Products, speakers: int, counted: bool) -> Labels:
    """At most `speakers` speakers, numbered as they first talk. `counted` is whether the user gave their number."""
    evidence = _Evidence(embeddings, _heard(products), _two_talk(products))
    talking = evidence.heard.max(1)
    least = 2 if evidence.two @ talking > _OVERLAPPING * talking.sum() else 1
    clusters = clustering.cluster(_segments(evidence), speakers)
    while len(clusters) > 1:
        for _ in range(_ROUNDS):
            labels = _viterbi(evidence, unit(clusters))
            clusters = _sums(evidence, labels, len(clusters))
        merged, distance = clustering.merge_nearest(clusters)
        if len(clusters) <= least or distance >= (_SAME_IF_COUNTED if counted else _SAME):
            return _in_order(labels, products, len(clusters))
        clusters = merged
    # Two people who talk at once, too briefly to cluster, stay in their slots.
    return np.tile([0, min(least, speakers) - 1], (len(products), 1))


def spans(labels: Labels, products: Products, speaker: int) -> list[tuple[int, int]]:
    """The first and the last-plus-one step of each of a speaker's turns."""
    own = labels == speaker
    power, total = np.einsum("ts,tsr,tr->t", own, products, own), products.sum((1, 2))
    talking = power > _LEAK / 4 * _nearby(total) + _FLOOR * _speech_level(total)
    joined: list[tuple[int, int]] = []
    for start, stop in _runs(talking):
        if joined and start - joined[-1][1] < _SHORTEST_PAUSE:
            start = joined.pop()[0]
        joined.append((start, stop))
    return [(start, stop) for start, stop in joined if stop - start >= _SHORTEST_TURN]


def _runs(marked: Bool[np.ndarray, " steps"]) -> list[list[int]]:
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).tolist()


def _nearby(values: Float[np.ndarray, "steps *rest"], steps: int = _NEAR) -> Float[np.ndarray, "steps *rest"]:
    """A moving average. A running sum would leave its rounding errors in the silences."""
    return scipy.ndimage.correlate1d(values, np.full(steps, 1 / steps), 0)


def _speech_level(power: Float[np.ndarray, " steps"]) -> float:
    """The mean power, which neither silences nor a few bangs change much."""
    roots = np.sqrt(power.clip(0))
    return float((power.sum() / (roots.sum() + 1e-20)) ** 2) + 1e-20


def _heard(products: Products) -> Float[np.ndarray, "steps 2"]:
    powers = np.einsum("tss->ts", products)
    total = powers.sum(1)
    return powers / (powers + _LEAK * _nearby(total)[:, None] + _FLOOR * _speech_level(total))


def _two_talk(products: Products) -> Float[np.ndarray, " steps"]:
    """From the power of the weaker slot that is not a copy of the stronger, which is none if they take turns."""
    powers = np.einsum("tss->ts", products)
    unlike = (powers.prod(1) - products[:, 0, 1] ** 2).clip(0) / (powers.max(1) + 1e-20)
    total = powers.sum(1)
    share = _nearby(unlike) / (_nearby(total) + _FLOOR * _speech_level(total))
    return share**2 / (share**2 + _BALANCE**2)


def _segments(evidence: _Evidence) -> Sums:
    """Of each slot, about a second at a time. A long recording gives an even sample."""
    weights = STEP_SECONDS * evidence.heard**2
    seconds = np.add.reduceat(weights, np.arange(0, len(weights), _SEGMENT))
    full = np.argwhere(seconds > 0.2 * seconds.max())
    rows = []
    for number, slot in full[:: len(full) // _MOST_SEGMENTS + 1].tolist():
        steps = slice(number * _SEGMENT, (number + 1) * _SEGMENT)
        rows.append(weights[steps, slot] @ evidence.embeddings[steps][:, slot])
    return np.array(rows)


def _sums(evidence: _Evidence, labels: Labels, count: int) -> Sums:
    """Each speaker's embeddings. Where the slots are joined, that of their sum stands for both."""
    joined = labels[:, :1] == labels[:, 1:]
    weights = np.hstack([evidence.heard * ~joined, evidence.heard.max(1, keepdims=True) * joined]) ** 2
    sums = np.zeros((count, evidence.embeddings.shape[-1]))
    for steps, embeddings in evidence.stretches():
        shares = np.eye(count)[labels[steps][:, [0, 1, 0]]] * weights[steps, :, None]
        sums += STEP_SECONDS * shares.reshape(-1, count).T @ embeddings.reshape(-1, sums.shape[1])
    return sums


def _viterbi(evidence: _Evidence, centres: Float[np.ndarray, "speakers dim"]) -> Labels:
    pairs = np.array(list(itertools.product(range(len(centres)), repeat=2)))
    changed = (pairs[:, None] != pairs).astype(float)
    any_changed, joined, states = changed.max(2), pairs[:, 0] == pairs[:, 1], np.arange(len(pairs))
    totals, before = np.zeros(len(pairs)), np.empty((len(evidence.two), len(pairs)), np.uint8)
    for steps, embeddings in evidence.stretches():
        heard, two = evidence.heard[steps], evidence.two[steps]
        cosines = embeddings @ centres.T
        cosines -= cosines.max(2, keepdims=True)  # A voice that is unlike everyone's favours no pair.
        scores = sum(heard[:, slot, None] ** 2 * cosines[:, slot, pairs[:, slot]] for slot in range(2))
        talking = heard.max(1, keepdims=True) ** 2
        whole = talking * cosines[:, 2, pairs[:, 0]]
        scores = np.where(
            joined, (scores + whole) / 2 + talking * (_JOINING - _JOINING_TWO * two[:, None]), scores
        )
        edges = np.minimum(heard, np.vstack([heard[:1], heard[:-1]]))
        for row, score, edge, both in zip(before[steps], scores, edges, two, strict=True):
            paths = totals - any_changed * (_CHANGE + _CHANGE_TWO * both) - changed @ (_CHANGE_HEARD * edge)
            row[:] = paths.argmax(1)
            totals = paths[states, row] + score
    path = [int(totals.argmax())]
    for row in before[:0:-1]:
        path.append(int(row[path[-1]]))
    return pairs[path[::-1]]


def _in_order(labels: Labels, products: Products, count: int) -> Labels:
    starts = [min(spans(labels, products, speaker), default=(len(labels),)) for speaker in range(count)]
    return np.argsort(sorted(range(count), key=starts.__getitem__))[labels]
