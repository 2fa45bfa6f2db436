"""Learns, from a whole recording, what its own instruments sound like.

The network judges a few seconds at a time, against every guitar that it has ever heard. Within one song the guitar
is always the same guitar. So the network's verdicts seed a mixture of Gaussians over the song's sounding keys, with
one covariance, whose linear classifier then outweighs them.
"""

import numpy as np
import scipy.special
from jaxtyping import Float

_TRUST, _ROUNDS, _RIDGE = 0.6, 3, 0.1
_BALANCE = 0.2  # Towards giving every instrument of the line-up some notes.
_FULL_TRUST_WEIGHT = 150.0  # About a hundred notes. A short clip says little of its instruments.


def adapt(
    samples: Float[np.ndarray, "samples embeddings"],
    weights: Float[np.ndarray, " samples"],
    readout: Float[np.ndarray, "slots embeddings"],
    log_priors: Float[np.ndarray, " slots"],
) -> Float[np.ndarray, "slots embeddings"]:
    """A better `readout`, which maps a key's embeddings to each slot's logit. The last trait is the constant 1.

    `readout` holds `log_priors` already, and the result does too.
    """
    total_weight = float(weights.sum())
    if len(readout) < 2 or total_weight < 1:
        return readout
    trust, weights = _TRUST * min(1.0, total_weight / _FULL_TRUST_WEIGHT), weights / total_weight
    centre = weights @ samples
    centred, adapted = (samples - centre).astype(np.float64), readout
    for _ in range(_ROUNDS):
        shares = scipy.special.softmax(samples @ adapted.T, 1)
        sure = shares**2 * weights[:, None]
        means = sure.T @ centred / (sure.sum(0)[:, None] + 1 / total_weight)
        residuals = (centred - shares @ means) * np.sqrt(weights)[:, None]
        learnt = np.linalg.solve(residuals.T @ residuals + _RIDGE * np.eye(len(centre)), means.T).T
        learnt[:, -1] = (
            log_priors
            - learnt @ centre
            - (learnt * means).sum(1) / 2
            - _BALANCE / _TRUST * np.log(weights @ shares + 1e-3)
        )
        adapted = (1 - trust) * readout + trust * learnt
    return adapted.astype(np.float32)
