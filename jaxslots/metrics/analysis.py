"""Scores of beats, chords and keys, by mir_eval, and of tags, by scikit-learn."""

from collections.abc import Sequence

import mir_eval
import numpy as np
from jaxtyping import Bool, Float

from jaxslots.music.annotations import Span

_SLACK_SECONDS = 0.07  # mir_eval's window.


def beat_f1(true: Sequence[float], found: Sequence[float], labelled: tuple[float, float]) -> float:
    """Within 70 ms. What is found outside the `labelled` interval does not count."""
    kept = [time for time in found if labelled[0] - _SLACK_SECONDS <= time <= labelled[1] + _SLACK_SECONDS]
    return float(mir_eval.beat.f_measure(np.array(true), np.array(kept))) if true and kept else 0.0


def chord_seconds(true: Sequence[Span], found: Sequence[Span], comparison: str) -> tuple[float, float]:
    """The seconds that are right, and those that count, by a comparison of `mir_eval.chord` such as "sevenths"."""
    edges = np.unique([span[:2] for span in (*true, *found)])
    middles = (edges[1:] + edges[:-1]) / 2

    def labels(spans: Sequence[Span], elsewhere: str) -> list[str]:
        places = np.searchsorted([span.start for span in spans], middles) - 1
        return [
            spans[i].label if i >= 0 and at < spans[i].end else elsewhere
            for i, at in zip(places, middles, strict=True)
        ]

    correct = getattr(mir_eval.chord, comparison)(labels(true, "X"), labels(found, "N"))
    seconds = np.diff(edges)
    return float(seconds[correct == 1].sum()), float(seconds[correct >= 0].sum())


def key_score(true: str, found: str) -> float:
    """MIREX's: 1 if they are equal, 0.5 for a fifth above, 0.3 for the relative key, 0.2 for the parallel one."""
    names = (
        label.replace(":maj", " major").replace(":min", " minor").replace("N", "X") for label in (true, found)
    )
    return float(mir_eval.key.weighted_score(*names))


def tag_scores(
    true: Bool[np.ndarray, "items tags"], found: Float[np.ndarray, "items tags"]
) -> dict[int, tuple[float, float]]:
    """ROC-AUC and PR-AUC of each tag that some items have and some lack."""
    from sklearn.metrics import average_precision_score, roc_auc_score  # It is slow to import.

    return {
        int(i): (
            float(roc_auc_score(true[:, i], found[:, i])),
            float(average_precision_score(true[:, i], found[:, i])),
        )
        for i in np.flatnonzero(true.any(0) & ~true.all(0))
    }
