"""Improves masks by learning, from a long excerpt of one recording, the spectrum of each key of each instrument.

The network sees a few seconds at a time, in which two notes may always sound together. Over a minute they also sound
apart. So the magnitudes are factorised (NMF, with the Kullback-Leibler divergence) into spectra, which start from
what the masks give each instrument, and gains, which start from its notes.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxslots.music.rolls import Roll

Gains = Float[np.ndarray, "time parts"]
Spectra = Float[np.ndarray, "parts bands"]
Magnitudes = Float[np.ndarray, "time bands"]
Masks = Float[np.ndarray, "slots time bands"]

_KEYS, _DRUM_KEYS = 36, 14  # Only an instrument's busiest keys get spectra.
_ATTACK_DECAY, _RELEASE_DECAY, _DRUM_DECAY = 0.6, 0.8, 0.8  # From frame to frame.
_RELEASE_GAIN = 0.1
_LEAST_GAIN, _TINY = 4e-3, 1e-7  # A factor of zero could never grow.
# The power of an instrument's share of a key. Under 1, it leaves room for unisons and for the network's mistakes.
_SHARE_POWER = 0.55
_SEEDING_ROUNDS = 6
_COMPRESSION = 0.4  # The power of the powers that is factorised. Under 0.5, quiet partials count for more.
_SHARPNESS = 1.2  # Of the masks that seed the spectra.
# The exponents of the fit, and of the network's masks, which know of glides and vibrato that no fixed spectrum fits.
_FITTED, _KEPT = 1.15, 0.3
_DRUM_WEIGHT = 0.8  # The drums' broad spectra fit some of the other instruments' sound too.


def refine(
    masks: Masks,
    power: Float[np.ndarray, "time bands"],
    onset: Float[np.ndarray, "slots time keys"],
    frame: Float[np.ndarray, "slots time keys"],
    is_drums: Bool[np.ndarray, " slots"],
    rounds: int,
) -> Masks:
    """Masks with the same sum as `masks`. After more than about ten rounds, spectra stray to other instruments."""
    if not power.any():
        return masks
    magnitudes = (power / power.mean()) ** _COMPRESSION + _TINY
    onset, frame = _softened(onset, is_drums), _softened(frame, is_drums)
    each = [_gains(*slot) for slot in zip(onset, frame, is_drums, strict=True)]
    spectra = np.concatenate(
        [_seed(magnitudes * share, its) for share, its in zip(_shares(masks**_SHARPNESS), each, strict=True)]
    )
    gains, cuts = np.concatenate(each, 1), np.cumsum([its.shape[1] for its in each])[:-1]
    for _ in range(rounds):
        spectra = _update(magnitudes, gains, spectra)
        gains = _update(magnitudes.T, spectra.T, gains.T).T
    fitted = np.stack(list(map(np.matmul, np.split(gains, cuts, 1), np.split(spectra, cuts))))
    powers = fitted**_FITTED * masks**_KEPT
    powers[is_drums] *= _DRUM_WEIGHT
    return _shares(powers) * masks.sum(0)


def _softened(
    rolls: Float[np.ndarray, "slots time keys"], is_drums: Bool[np.ndarray, " slots"]
) -> Float[np.ndarray, "slots time keys"]:
    """The pitched instruments' rolls, with their shares of each key brought closer together."""
    softened, total = rolls.copy(), rolls[~is_drums].sum(0) + _TINY
    softened[~is_drums] = (rolls[~is_drums] / total) ** _SHARE_POWER * total
    return softened


def _gains(onset: Roll, frame: Roll, is_drums: bool) -> Gains:
    """A note has a spectrum while it is held and one for its attack. A stroke has four for its start, and a tail."""
    if is_drums:
        strokes = onset[:, np.argsort(-(onset**2).sum(0))[:_DRUM_KEYS]]
        padded = np.pad(strokes, ((3, 1), (0, 0)))
        tail, *start = (padded[i : i + len(strokes)] for i in range(5))
        parts = [*start, _ringing(tail, _DRUM_DECAY)]
    else:
        keys = np.argsort(-frame.sum(0))[:_KEYS]
        held = frame[:, keys] + _RELEASE_GAIN * _ringing(frame[:, keys], _RELEASE_DECAY)
        parts = [held, _ringing(onset[:, keys], _ATTACK_DECAY) / 2]
    return np.concatenate(parts, 1, dtype=np.float32) + _LEAST_GAIN


def _ringing(strikes: Gains, decay: float) -> Gains:
    rung = strikes.copy()
    for lag in (1, 2, 4, 8, 16):  # Each doubles the length of the decay.
        rung[lag:] += decay**lag * rung[:-lag]
    return rung


def _seed(own: Magnitudes, gains: Gains) -> Spectra:
    spectra = gains.T @ own / gains.sum(0)[:, None] + _TINY
    for _ in range(_SEEDING_ROUNDS):
        spectra = _update(own, gains, spectra)
    return spectra


def _update(
    target: Float[np.ndarray, "rows columns"],
    fixed: Float[np.ndarray, "rows parts"],
    free: Float[np.ndarray, "parts columns"],
) -> Float[np.ndarray, "parts columns"]:
    """Lee and Seung's step, which brings `fixed @ free` nearer to `target`."""
    return free * (fixed.T @ (target / (fixed @ free))) / fixed.sum(0)[:, None] + _TINY


def _shares(powers: Masks) -> Masks:
    return powers / (powers.sum(0) + 1e-30)
