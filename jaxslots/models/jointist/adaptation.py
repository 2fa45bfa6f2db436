"""Adapts the instrument classifier to one recording.

The network sees a few seconds at a time, and has to allow for every guitar in its training data. Within one song the
guitar is always the same guitar. So the network's predictions initialise a mixture of Gaussians, with one covariance,
over the embeddings of the song's sounding keys. Its linear classifier is then blended with the network's.
"""

import numpy as np
import scipy.special
from jaxtyping import Float

_TRUST, _ROUNDS, _RIDGE = 0.3, 3, 0.1
_BALANCE = 0.1  # Towards giving every instrument some notes.
_FULL_TRUST_WEIGHT = 150.0  # About a hundred notes. A short clip says little of its instruments.


def adapt(
    samples: Float[np.ndarray, "samples dim"],
    weights: Float[np.ndarray, " samples"],
    readout: Float[np.ndarray, "slots dim"],
    log_priors: Float[np.ndarray, " slots"],
) -> Float[np.ndarray, "slots dim"]:
    """A better `readout`, which maps a key's embedding to each slot's logit. An embedding ends with the constant 1.

    `samples` are embeddings from the recording. `readout` holds `log_priors` already, and the result does too.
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
