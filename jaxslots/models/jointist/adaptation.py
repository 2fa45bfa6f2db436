"""Adapts the instrument classifier to one recording.

The network sees a few seconds at a time, and has to allow for every guitar in its training data. Within one song the
guitar is always the same guitar. So the network's predictions initialise a mixture of Gaussians, with one covariance,
over the embeddings of the song's notes. Its linear classifier is then blended with the network's.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxslots.inference.programs import Program, fetch
from jaxslots.io.buffer import cut
from jaxslots.music.instruments import INSTRUMENTS

_TRUST, _ROUNDS, _RIDGE = 0.3, 3, 0.1
_FULL_TRUST_WEIGHT = 100.0  # A short clip says little of its instruments.
_MOST_NOTES = 4096


def shares(
    embeddings: Float[np.ndarray, "notes dim"],
    strength: Float[np.ndarray, " notes"],
    priors: dict[int, float],
) -> Float[np.ndarray, "notes slots"]:
    """The probability that each note is of each pitched class in `priors`. An embedding starts with their logits."""
    if len(priors) == 1:
        return np.ones((len(strength), 1))
    stride, every_prior = len(strength) // _MOST_NOTES + 1, np.zeros(len(INSTRUMENTS) - 1, np.float32)
    every_prior[list(priors)] = list(priors.values())
    drawn = (cut(its[::stride], 0, _MOST_NOTES) for its in (embeddings, stride * strength**2))
    kernel, bias = fetch(_adapted_classifier(*drawn, every_prior))
    return scipy.special.softmax(embeddings @ kernel[:, list(priors)] + bias[list(priors)], 1)


@Program
@jax.default_matmul_precision("highest")
def _adapted_classifier(
    embeddings: Float[Array, "notes dim"], weights: Float[Array, " notes"], priors: Float[Array, " classes"]
) -> tuple[Float[Array, "dim classes"], Float[Array, " classes"]]:
    total, dim = weights.sum() + 1e-3, embeddings.shape[1]
    trust, weights = _TRUST * jnp.minimum(1, total / _FULL_TRUST_WEIGHT), weights / total
    centre, own = weights @ embeddings, jnp.eye(dim, len(priors))
    centred = embeddings - centre

    def improve(_: Array, classifier: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = jax.nn.softmax(embeddings @ classifier[0] + classifier[1])
        sure = shares**2 * weights[:, None]
        means = centred.T @ sure / (sure.sum(0) + 1 / total)
        residuals = (centred - shares @ means.T) * jnp.sqrt(weights)[:, None]
        kernel = jnp.linalg.solve(residuals.T @ residuals + _RIDGE * jnp.eye(dim), means)
        bias = -centre @ kernel - (kernel * means).sum(0) / 2
        return (1 - trust) * own + trust * kernel, jnp.log(priors) + trust * bias

    return jax.lax.fori_loop(0, _ROUNDS, improve, (own, jnp.log(priors)))
