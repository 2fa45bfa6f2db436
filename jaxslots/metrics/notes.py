"""How well slots match the notes of a chord."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

MASK_THRESHOLD_DB = -30.0


def pairwise_mse(
    notes: Float[Array, "batch notes freq time"], slots: Float[Array, "batch slots freq time"]
) -> Float[Array, "batch notes slots"]:
    """The mean squared error of each note's spectrogram against each slot's."""
    return ((notes[:, :, None] - slots[:, None]) ** 2).mean((-2, -1))


def pairwise_iou(
    notes: Float[Array, "batch notes freq time"], slots: Float[Array, "batch slots freq time"]
) -> Float[Array, "batch notes slots"]:
    """Overlap of the bins at or over the threshold. Two empty masks score 0, as in the official code."""
    true, found = ((db >= MASK_THRESHOLD_DB).astype(jnp.float32) for db in (notes, slots))
    both = jnp.einsum("bnft,bsft->bns", true, found)
    either = true.sum((-2, -1))[:, :, None] + found.sum((-2, -1))[:, None] - both
    return both / jnp.maximum(either, 1)


class Detection(NamedTuple):
    """Scores of a yes-or-no decision, from 0 to 1."""

    precision: float
    recall: float
    f1: float


def detection(true: Bool[np.ndarray, "*shape"], found: Bool[np.ndarray, "*shape"]) -> Detection:
    """Counts are pooled over all entries before the ratios are taken."""
    hits, wanted, given = (int(flags.sum()) for flags in (true & found, true, found))
    return Detection(hits / max(given, 1), hits / max(wanted, 1), 2 * hits / max(wanted + given, 1))
