"""Scores of several labels per item, by scikit-learn's definitions."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslots.metrics.notes import detection


def average_precision(true: Bool[np.ndarray, " items"], found: Float[np.ndarray, " items"]) -> float:
    """The mean, over the true items, of the precision among all that score at least as high."""
    ranked, hits = np.sort(found), np.sort(found[true])
    return float(
        np.mean((len(hits) - np.searchsorted(hits, hits)) / (len(ranked) - np.searchsorted(ranked, hits)))
    )


def by_class(
    true: Bool[np.ndarray, "items classes"], found: Float[np.ndarray, "items classes"], threshold: float
) -> dict[int, tuple[float, float]]:
    """Average precision and F1 of each class that occurs."""
    return {
        int(i): (
            average_precision(true[:, i], found[:, i]),
            detection(true[:, i], found[:, i] > threshold).f1,
        )
        for i in np.flatnonzero(true.any(0))
    }


def scores(
    true: Bool[np.ndarray, "items classes"], found: Float[np.ndarray, "items classes"], threshold: float
) -> dict[str, float]:
    """Means over the classes that occur: plain, and weighted by how often they do."""
    classes = by_class(true, found, threshold)
    return {
        f"{kind}_{name}": float(np.average(values, weights=weights))
        for name, values in zip(("map", "f1"), zip(*classes.values(), strict=True), strict=True)
        for kind, weights in (("macro", None), ("weighted", true.sum(0)[list(classes)]))
    }
