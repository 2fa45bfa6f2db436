"""Groups the embeddings of a recording's segments into speakers."""

import numpy as np
import scipy.cluster.hierarchy
from jaxtyping import Float

# Each row is a sum of unit vectors, weighted by seconds of speech.
Sums = Float[np.ndarray, "rows dim"]

_ITERATIONS = 4
# The distance from a cluster of the first counts half, since its mean is uncertain. Past the second, it grows no surer.
_SURE_SECONDS, _ENOUGH_SECONDS = 0.5, 3.0
# A person's rarer tones, such as laughter, make a small cluster beside a large one, so their ratio counts too.
_BALANCE, _LEAST_RATIO = 0.2, 0.1


def unit(vectors: Float[np.ndarray, "*batch dim"]) -> Float[np.ndarray, "*batch dim"]:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)


def cluster(segments: Sums, most: int, same: float, least: int) -> Sums:
    """Up to `most` clusters are made. While there are over `least`, those nearer than `same` are merged."""
    if len(segments) < 2:
        return segments
    tree = scipy.cluster.hierarchy.linkage(unit(segments), "ward")
    labels = scipy.cluster.hierarchy.fcluster(tree, most, "maxclust")
    for _ in range(_ITERATIONS):
        clusters = (np.unique(labels)[:, None] == labels) @ segments
        labels = (segments @ unit(clusters).T).argmax(1)
    while len(clusters) > least and (nearest := merge_nearest(clusters))[1] < same:
        clusters = nearest[0]
    return clusters


def merge_nearest(clusters: Sums) -> tuple[Sums, float]:
    """One cluster fewer, and the distance between the two that were merged."""
    seconds = np.linalg.norm(clusters, axis=1)
    fewer, more = np.minimum.outer(seconds, seconds), np.maximum.outer(seconds, seconds) + 1e-12
    sureness = 1 - _SURE_SECONDS / (fewer.clip(max=_ENOUGH_SECONDS) + _SURE_SECONDS)
    distances = (
        (1 - unit(clusters) @ unit(clusters).T) * sureness * (fewer / more).clip(_LEAST_RATIO) ** _BALANCE
    )
    distances[np.tril_indices(len(clusters))] = np.inf
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    merged = np.delete(clusters, second, 0)
    merged[first] += clusters[second]
    return merged, float(distances[first, second])
