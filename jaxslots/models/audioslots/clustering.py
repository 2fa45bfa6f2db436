"""Groups the embeddings of a recording's segments into speakers."""

import numpy as np
import scipy.cluster.hierarchy
from jaxtyping import Float

# Each row is a sum of unit vectors, weighted by seconds of speech.
Sums = Float[np.ndarray, "rows dim"]

_SPARE_CLUSTERS, _ITERATIONS = 2, 4
_SURE_SECONDS = 1.0  # The distance from a cluster of so much speech counts half, since its mean is uncertain.
_FARTHEST = 0.5  # A knock is unlike any voice, but that must not make a speaker of it.


def unit(vectors: Float[np.ndarray, "*batch dim"]) -> Float[np.ndarray, "*batch dim"]:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)


def cluster(segments: Sums, count: int) -> Sums:
    """At most `count` clusters. More are made and then merged, or one who talks most would be split in two."""
    if len(segments) < 2:
        return segments
    tree = scipy.cluster.hierarchy.linkage(unit(segments), "ward")
    labels = scipy.cluster.hierarchy.fcluster(tree, count + _SPARE_CLUSTERS, "maxclust")
    for _ in range(_ITERATIONS):
        clusters = (np.unique(labels)[:, None] == labels) @ segments
        labels = (segments @ unit(clusters).T).argmax(1)
    while len(clusters) > count:
        clusters = merge_nearest(clusters)[0]
    return clusters


def merge_nearest(clusters: Sums) -> tuple[Sums, float]:
    """One cluster fewer, and the distance between the two that were merged."""
    seconds = np.linalg.norm(clusters, axis=1)
    fewer = np.minimum.outer(seconds, seconds)
    distances = np.minimum(1 - unit(clusters) @ unit(clusters).T, _FARTHEST) * fewer / (fewer + _SURE_SECONDS)
    distances[np.tril_indices(len(clusters))] = np.inf
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    merged = np.delete(clusters, second, 0)
    merged[first] += clusters[second]
    return merged, float(distances[first, second])
