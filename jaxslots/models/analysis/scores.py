"""Scores what `analyze` finds in whole songs."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxslots.data.annotated.annotated_crops import tag_targets
from jaxslots.metrics import analysis as metrics
from jaxslots.music.analysis import Analysis
from jaxslots.music.annotations import Annotations

Row = dict[str, Any]


def of_song(true: Annotations, found: Analysis) -> Row:
    """For each kind of label that a song has, what is right and what counts: one song, or for chords its seconds."""
    sums: dict[str, tuple[float, float]] = {}
    if true.beats and found.beats is not None:
        labelled = true.beats[0].time, true.beats[-1].time
        sums["beat_f1"] = metrics.beat_f1([time for time, _ in true.beats], found.beats, labelled), 1
        if downbeats := [time for time, position in true.beats if position == 1]:
            sums["downbeat_f1"] = metrics.beat_f1(downbeats, found.downbeats or (), labelled), 1
    if (key := true.main_key()) and found.key:
        sums |= {"key_accuracy": (key == found.key, 1), "key_score": (metrics.key_score(key, found.key), 1)}
    if true.chords and found.chords:
        for name in ("majmin", "sevenths", "sevenths_inv"):
            sums[name] = metrics.chord_seconds(true.chords, found.chords, name)
    tags = {}
    # A song that came without tags has only its instruments, which may all be a piano.
    if true.tags is not None and (likely := found.tag_probabilities):
        tags = {tag: (tag_targets(true, [tag])[0, 0], its) for tag, its in sorted(likely.items())}
    return {"collection": true.collection, "sums": sums, "tags": tags}


def summarise(rows: Sequence[Row]) -> dict[str, float]:
    """Of what `of_song` gives: over all songs, and where there are several collections, over each."""
    scores: dict[str, float] = collections.Counter()  # type: ignore[assignment]
    totals: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(2))
    has_several = len({row["collection"] for row in rows}) > 1
    for row in rows:
        for suffix in ("", f"/{row['collection']}")[: 1 + has_several]:
            scores[f"songs{suffix}"] += 1
            for name, sums in row["sums"].items():
                totals[name + suffix] += sums
    means = {name: float(right / counted) for name, (right, counted) in totals.items() if counted}
    return {**scores, **means, **_of_tags([row["tags"] for row in rows if row["tags"]])}


def _of_tags(songs: Sequence[dict[str, tuple[float, float]]]) -> dict[str, float]:
    if not songs:
        return {}
    true, found = np.array([list(song.values()) for song in songs]).transpose(2, 0, 1)
    if not (by_tag := metrics.tag_scores(true > 0, found)):
        return {}
    roc, precision = np.mean(list(by_tag.values()), 0).tolist()
    each = {f"roc_auc/{list(songs[0])[i]}": its for i, (its, _) in by_tag.items()}
    return {"roc_auc": roc, "pr_auc": precision, **each}
