"""Scores of several labels per item, by scikit-learn's definitions."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslots.metrics.notes import detection


def by_class(
    true: Bool[np.ndarray, "items classes"], found: Float[np.ndarray, "items classes"], threshold: float
) -> dict[int, tuple[float, float]]:
    """Average precision and F1 of each class that occurs."""
    from sklearn.metrics import average_precision_score  # It is slow to import, and only scoring needs it.

    return {
        int(i): (
            float(average_precision_score(true[:, i], found[:, i])),
            detection(true[:, i], found[:, i] > threshold).f1,
        )
        for i in np.flatnonzero(true.any(0))
    }


def scores(
    true: Bool[np.ndarray, "items classes"], found: Float[np.ndarray, "items classes"], threshold: float
) -> dict[str, float]:
    """Means over the classes that occur: plain, and weighted by how often they do."""
    classes = by_class(true, found, threshold)
    precisions, f1s = zip(*classes.values(), strict=True)
    counts = true.sum(0)[list(classes)]
    return {
        "macro_map": float(np.mean(precisions)),
        "weighted_map": float(np.average(precisions, weights=counts)),
        "macro_f1": float(np.mean(f1s)),
        "weighted_f1": float(np.average(f1s, weights=counts)),
    }
