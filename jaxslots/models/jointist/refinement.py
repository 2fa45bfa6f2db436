"""Improves masks by learning, from a long excerpt of one recording, the spectrum of each key of each instrument.

The network sees a few seconds at a time, in which two notes may always sound together. Over a minute they also sound
apart. So the magnitudes are factorised (NMF, with the Kullback-Leibler divergence) into spectra, which start from
what the masks give each instrument, and gains, which start from its notes. The window is twice the network's, so
that it tells closer partials apart.

The constants are rounded from a gradient descent on the stems' SDR, through the factorisation, on 45 songs of the
training and validation splits.
"""

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float

from jaxslots.dsp.spectrogram import hann
from jaxslots.io.buffer import Signal, cut
from jaxslots.music.rolls import Roll
from jaxslots.nn import harmonic_features as front

Gains = Float[np.ndarray, "time parts"]
Spectra = Float[np.ndarray, "parts bands"]
Magnitudes = Float[np.ndarray, "time bands"]
Masks = Float[np.ndarray, "slots time bands"]
Rolls = Float[np.ndarray, "slots time keys"]

WINDOW = 2 * front.MIDDLE
HERTZ = front.band_hertz(WINDOW)  # The centres of its bands.

_KEYS, _DRUM_KEYS = 36, 14  # Only an instrument's busiest keys get spectra.
_ATTACK_DECAY, _RELEASE_DECAY, _DRUM_DECAY = 0.63, 0.73, 0.85  # From frame to frame.
_RELEASE_GAIN = 0.27
# A factor of zero could never grow.
_LEAST_GAIN, _LEAST_HELD_GAIN, _LEAST_MASK, _TINY = 3e-3, 1.5e-3, 2.5e-4, 1e-7
# The power of an instrument's share of a held key. Under 1, it leaves room for unisons and for the network's mistakes.
_SHARE_POWER = 0.65
_ONSET_POWER = 1.3  # Over 1, it quietens doubtful onsets.
_SEEDING_ROUNDS = 6
_SPECTRUM_STEP = 1.35  # The power of each update of the spectra.
_WHITENING = 0.6  # In the gains' update, a band's weight falls by this power of its mean magnitude.

# Curves over frequency, given at these hertz.
_KNOTS = (60, 250, 1000, 6000)
_BAND_WEIGHTS = (1.55, 0.6, 0.5, 2.3)  # In the gains' update.
# The exponents of the fit, and of the network's masks, which know of glides and vibrato that no fixed spectrum fits.
_FITTED, _KEPT = (1.45, 1.1, 1.25, 1.55), (0.05, 0.24, 0.3, 0.1)
_DRUM_WEIGHTS = (0.85, 1.4, 1.15, 1.0)


def band_power(sound: Signal, frames: range) -> Float[np.ndarray, "time bands"]:
    """At these frames of the network."""
    samples = cut(sound, frames.start * front.HOP - WINDOW // 2, (len(frames) - 1) * front.HOP + WINDOW)
    windows = np.lib.stride_tricks.sliding_window_view(samples, WINDOW)[:: front.HOP]
    return np.abs(scipy.fft.rfft(windows * hann(WINDOW))) ** 2 @ front.to_bands(WINDOW)


def refine(
    masks: Masks,
    power: Float[np.ndarray, "time bands"],
    hertz: Float[np.ndarray, " bands"],
    onset: Rolls,
    frame: Rolls,
    is_drums: Bool[np.ndarray, " slots"],
    rounds: int,
) -> Masks:
    """Masks with the same sum as `masks`. After more than about ten rounds, spectra stray to other instruments."""
    if not power.any():
        return masks

    def curve(values: tuple[float, ...]) -> Float[np.ndarray, " bands"]:
        return np.interp(np.log(hertz.clip(1)), np.log(_KNOTS), values).astype(np.float32)

    magnitudes, floored = np.sqrt(power / power.mean()) + _TINY, masks + _LEAST_MASK
    onset = _with_powers(onset, is_drums, of_total=_ONSET_POWER)
    frame = _with_powers(frame, is_drums, of_share=_SHARE_POWER)
    each = [_gains(*slot) for slot in zip(onset, frame, is_drums, strict=True)]
    spectra = np.concatenate(
        [_seed(magnitudes * share, its) for share, its in zip(_shares(floored), each, strict=True)]
    )
    gains, cuts = np.concatenate(each, 1), np.cumsum([its.shape[1] for its in each])[:-1]
    weights = curve(_BAND_WEIGHTS) * magnitudes.mean(0) ** -_WHITENING
    weighted = (magnitudes * weights).T
    for _ in range(rounds):
        spectra = spectra * _step(magnitudes, gains, spectra) ** _SPECTRUM_STEP + _TINY
        gains = gains * _step(weighted, (spectra * weights).T, gains.T).T + _TINY
    fitted = np.stack(list(map(np.matmul, np.split(gains, cuts, 1), np.split(spectra, cuts))))
    powers = fitted ** curve(_FITTED) * floored ** curve(_KEPT)
    powers[is_drums] *= curve(_DRUM_WEIGHTS)
    return _shares(powers) * masks.sum(0)


def _with_powers(
    rolls: Rolls, is_drums: Bool[np.ndarray, " slots"], of_share: float = 1, of_total: float = 1
) -> Rolls:
    """The pitched instruments' rolls, with powers of their sum at each key and of their shares of it."""
    changed, total = rolls.copy(), rolls[~is_drums].sum(0) + _TINY
    changed[~is_drums] = (rolls[~is_drums] / total) ** of_share * total**of_total
    return changed


def _gains(onset: Roll, frame: Roll, is_drums: bool) -> Gains:
    """A note has a spectrum for its attack, and one from the next frame on. A stroke has four, and a tail."""
    if is_drums:
        strokes = onset[:, np.argsort(-(onset**2).sum(0))[:_DRUM_KEYS]]
        padded = np.pad(strokes, ((3, 1), (0, 0)))
        tail, *start = (padded[i : i + len(strokes)] for i in range(5))
        return np.concatenate([*start, _ringing(tail, _DRUM_DECAY)], 1, dtype=np.float32) + _LEAST_GAIN
    keys = np.argsort(-frame.sum(0))[:_KEYS]
    held = np.pad(frame[:-1, keys], ((1, 0), (0, 0)))
    held += _RELEASE_GAIN * _ringing(held, _RELEASE_DECAY) + _LEAST_HELD_GAIN
    attack = _ringing(onset[:, keys], _ATTACK_DECAY) / 2 + _LEAST_GAIN
    return np.concatenate([held, attack], 1, dtype=np.float32)


def _ringing(strikes: Gains, decay: float) -> Gains:
    rung = strikes.copy()
    for lag in (1, 2, 4, 8, 16):  # Each doubles the length of the decay.
        rung[lag:] += decay**lag * rung[:-lag]
    return rung


def _seed(own: Magnitudes, gains: Gains) -> Spectra:
    spectra = gains.T @ own / gains.sum(0)[:, None] + _TINY
    for _ in range(_SEEDING_ROUNDS):
        spectra = spectra * _step(own, gains, spectra) + _TINY
    return spectra


def _step(
    target: Float[np.ndarray, "rows columns"],
    fixed: Float[np.ndarray, "rows parts"],
    free: Float[np.ndarray, "parts columns"],
) -> Float[np.ndarray, "parts columns"]:
    """Lee and Seung's factors for `free`, which bring `fixed @ free` nearer to `target`."""
    return fixed.T @ (target / (fixed @ free)) / fixed.sum(0)[:, None]


def _shares(powers: Masks) -> Masks:
    return powers / (powers.sum(0) + 1e-30)
