"""Where the key changes, from the chords; and each key, from the key head and from the pitch classes that sound."""

import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslots.decoding.paths import runs, viterbi
from jaxslots.music import harmony
from jaxslots.music.harmony import NONE

# Lerdahl's basic space, of major and of natural minor: a pitch class counts once each for being in the scale, in the
# tonic triad, the tonic or its fifth, and the tonic.
_PROFILES = np.array([(4, 0, 1, 0, 2, 1, 0, 3, 0, 1, 0, 1), (4, 0, 1, 2, 0, 1, 0, 3, 1, 0, 1, 0)], float)
_BY_KEY = np.array([np.roll(profile, tonic) for profile in _PROFILES for tonic in range(12)])
_QUIET = 0.3  # Frames count alike, down to about this share of the mean level.
# The key head has learned from clean pop, and the network is sure of its chords in music like that. When it is as
# sure as this, the head counts as much as the profiles.
_EVEN_ODDS, _SUREST = 8.0, 0.98
# A change of key costs so many seconds of chords outside the key. Songs stray into the closest keys without leaving.
_CHANGE, _CLOSE_CHANGE, _SHORTEST_CLOSE_SECONDS = 6.0, 15.0, 20.0


def _standardised(rows: Float[np.ndarray, "*rows 12"]) -> Float[np.ndarray, "*rows 12"]:
    """The product of two such rows is their correlation."""
    centred = rows - rows.mean(-1, keepdims=True)
    return centred / (np.linalg.norm(centred, axis=-1, keepdims=True) + 1e-9)


@functools.cache
def _is_diatonic() -> Bool[np.ndarray, "triads keys"]:
    """A minor key has its major dominant too."""
    within = harmony.triad_tones() @ (_BY_KEY > 0).T == 3
    within[(np.arange(12) + 7) % 12, np.arange(12, 24)] = True
    return within


@functools.cache
def _is_close() -> Bool[np.ndarray, "keys keys"]:
    """Whether two keys have the same tonic, or differ in at most one note."""
    scales, tonics = (_BY_KEY > 0).astype(int), np.arange(NONE) % 12
    return (scales @ scales.T >= 6) | (tonics[:, None] == tonics)


def find(
    head: Float[np.ndarray, "time 24"],
    triads: Float[np.ndarray, "time 25"],
    chroma: Float[np.ndarray, "time 12"],
    counted: Bool[np.ndarray, " time"],
    step: float,
    reach: int,
) -> Int[np.ndarray, " time"]:
    """Each frame's key, from the frames that are `counted`, or NONE if none is. A frame lasts `step` seconds.

    `head` and `triads` are probabilities. The head hears `reach` frames to each side.
    """
    keys = np.full(len(head), NONE)
    if not len(frames := np.flatnonzero(counted)):
        return keys
    head, triads, chroma = head[frames], triads[frames, :NONE], chroma[frames]

    def key_of(start: int, stop: int) -> int:
        scores = _profile_scores(chroma[start:stop])
        # Near a change the head hears both keys, and tends to name a third that lies between them.
        if len(clear := head[start + reach * (start > 0) : max(stop - reach * (stop < len(head)), 0)]):
            scores += _head_weights(triads[start:stop]) * clear.mean(0)
        return int(scores.argmax())

    fit = _is_diatonic() + _standardised(harmony.triad_tones()) @ _standardised(_BY_KEY).T
    costs = np.where(_is_close(), _CLOSE_CHANGE, _CHANGE) * (1 - np.eye(NONE))
    segments: list[tuple[int, int]] = []  # The start and the key of each.
    for run in runs(viterbi(triads**2 @ fit.astype(np.float32) * step, costs)):
        start, key = run.start, key_of(run.start, run.stop)
        while segments and _is_close()[segments[-1][1], key]:
            if min(start - segments[-1][0], run.stop - start) * step >= _SHORTEST_CLOSE_SECONDS:
                break
            start = segments.pop()[0]
            key = key_of(start, run.stop)
        segments.append((start, key))
    for start, key in segments:
        keys[frames[start] if start else 0 :] = key
    return keys


def _profile_scores(chroma: Float[np.ndarray, "time 12"]) -> Float[np.ndarray, " keys"]:
    levels = chroma.sum(1, keepdims=True)
    return _standardised(_BY_KEY) @ _standardised((chroma / (levels + _QUIET * levels.mean() + 1e-9)).mean(0))


def _head_weights(triads: Float[np.ndarray, "time 24"]) -> Float[np.ndarray, " keys"]:
    """They grow with the network's certainty about the chords, and with the share of those that are in a key."""
    sure, shares = min(triads.max(1).mean(), _SUREST), triads.mean(0)
    return (sure / (1 - sure) / _EVEN_ODDS) ** 2 * (shares @ _is_diatonic()) / (shares.sum() + 1e-9)
