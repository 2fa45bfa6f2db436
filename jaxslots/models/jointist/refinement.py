"""Improves masks by learning, from a long excerpt of one recording, the spectrum of each key of each instrument.

The network sees a few seconds at a time, in which two notes may always sound together. Over a minute they also sound
apart. So the magnitudes are factorised into spectra, which start from what the masks give each instrument, and gains,
which start from its notes. The window is twice the network's, so that it tells closer partials apart.

The constants are rounded from a gradient descent on the stems' SDR, through the factorisation, on 45 songs of the
training and validation splits.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxslots.dsp import nmf
from jaxslots.dsp.filterbanks import triangles
from jaxslots.dsp.nmf import TINY
from jaxslots.dsp.spectrogram import power_stft
from jaxslots.inference.programs import Program
from jaxslots.models.jointist.base import Predictions
from jaxslots.nn import harmonic_features as front
from jaxslots.nn.products import exact

Masks = Float[Array, "*batch slots time bands"]
Rolls = Float[Array, "*batch slots time keys"]
Flags = Bool[Array, " slots"]

WINDOW = 2 * front.MIDDLE
HERTZ = front.band_hertz(WINDOW)  # The centres of its bands.

_SECTION_CHUNKS = 24  # Two minutes.
_KEYS, _DRUM_KEYS = 36, 14  # Only an instrument's busiest keys get spectra.
_ATTACK_DECAY, _RELEASE_DECAY, _DRUM_DECAY = 0.63, 0.73, 0.85  # From frame to frame.
_RELEASE_GAIN = 0.27
_LEAST_GAIN, _LEAST_HELD_GAIN, _LEAST_MASK = 3e-3, 1.5e-3, 2.5e-4
# The power of an instrument's share of a held key. Under 1, it leaves room for unisons and for the network's mistakes.
_SHARE_POWER = 0.65
_ONSET_POWER = 1.3  # Over 1, it quietens doubtful onsets.
_SEEDING_ROUNDS = 6
_SPECTRUM_STEP = 1.35
_WHITENING = 0.6  # In the gains' update, a band's weight falls by this power of its mean magnitude.


def _curve(*values: float) -> Float[np.ndarray, " bands"]:
    """Over frequency, from its values at four."""
    return np.interp(np.log(HERTZ.clip(1)), np.log((60, 250, 1000, 6000)), values).astype(np.float32)


_BAND_WEIGHTS = _curve(1.55, 0.6, 0.5, 2.3)  # In the gains' update.
# The exponents of the fit, and of the network's masks, which know of glides and vibrato that no fixed spectrum fits.
_FITTED, _KEPT = _curve(1.45, 1.1, 1.25, 1.55), _curve(0.05, 0.24, 0.3, 0.1)
_DRUM_WEIGHTS = _curve(0.85, 1.4, 1.15, 1.0)


class Evidence(NamedTuple):
    """What the refinement needs of a chunk. The rolls keep its first margin, whose notes ring on into the rest."""

    magnitudes: Float[Array, "*batch time bands"]
    masks: Masks
    onset: Float[Array, "*batch slots margin+time keys"]
    frame: Float[Array, "*batch slots margin+time keys"]


def evidence(sound: Float[Array, "batch samples"], predictions: Predictions, kept: slice) -> Evidence:
    """For the `kept` frames of chunks, from their samples and from what the network made of them."""
    assert predictions.masks is not None and predictions.onset is not None and predictions.frame is not None
    windows = sound[:, kept.start * front.HOP - WINDOW // 2 :]
    power = power_stft(windows, WINDOW, front.HOP, kept.stop - kept.start, centred=False)
    return Evidence(
        jnp.sqrt(exact(power, front.to_bands(WINDOW))),
        exact(predictions.masks[:, :, kept], triangles(HERTZ, front.band_hertz()).T),
        predictions.onset[:, :, : kept.stop],
        predictions.frame[:, :, : kept.stop],
    )


def refine(
    chunks: Iterable[Evidence | None], count: int, is_drums: Bool[np.ndarray, " slots"], rounds: int
) -> Iterator[Masks | None]:
    """Masks for each of `count` chunks, with the same sum as the network's. A silent chunk is None, and stays so.

    Slots beyond those of `is_drums` are dropped. After more than about ten rounds, spectra stray to other instruments.
    """
    upcoming = iter(chunks)
    for numbers in np.array_split(np.arange(count), math.ceil(count / _SECTION_CHUNKS)):
        section = list(itertools.islice(upcoming, len(numbers)))
        if heard := [chunk for chunk in section if chunk is not None]:
            padded = heard + heard[:1] * (_SECTION_CHUNKS - len(heard))
            factors, places = _factorise(padded, len(heard), is_drums, rounds), itertools.count()
        for chunk in section:
            yield None if chunk is None else _remask(chunk.masks, *factors, next(places), is_drums)


@Program
def _factorise(
    section: list[Evidence], count: Int[Array, ""], is_drums: Flags, rounds: Int[Array, ""]
) -> tuple[nmf.Gains, nmf.Spectra]:
    """Of the first `count` chunks. Each slot has as many parts."""
    magnitudes, *by_slot = jax.tree.map(lambda *chunks: jnp.stack(chunks), *section)
    masks, onset, frame = (its[:, : len(is_drums)] for its in by_slot)
    used, (_, length, bands) = jnp.arange(len(section)) < count, magnitudes.shape
    level = jnp.sqrt(exact(used / count, (magnitudes**2).mean((1, 2))))
    magnitudes = magnitudes / (level + 1e-20) + TINY
    weights = _BAND_WEIGHTS * exact(used / count, magnitudes.mean(1)) ** -_WHITENING

    def add_activity(chunk: Array, total: Array) -> Array:
        own = jnp.where(is_drums[:, None, None], onset[chunk] ** 2, _held(frame[chunk], is_drums))
        return total + own[:, -length:].sum(1)

    keys = lax.top_k(lax.fori_loop(0, count, add_activity, jnp.zeros_like(onset[0, :, 0])), _KEYS)[1]

    def start(chunk: Array, made: tuple[Array, Array]) -> tuple[Array, Array]:
        gains = _first_gains(onset[chunk], frame[chunk], keys, is_drums)[:, -length:]
        own = magnitudes[chunk] * _shares(masks[chunk] + _LEAST_MASK)
        return made[0].at[chunk].set(gains), made[1].at[chunk].set(own)

    blank = jnp.zeros((*masks.shape[:-1], 2 * _KEYS)), jnp.zeros_like(masks)
    gains, own = lax.fori_loop(0, count, start, blank)
    seeds = lax.fori_loop(
        0,
        _SEEDING_ROUNDS,
        lambda _, spectra: nmf.update_spectra(own, gains, spectra, count),
        nmf.mean_spectra(own, gains, count),
    )

    def improve(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        spectra = nmf.update_spectra(magnitudes, *factors, count, _SPECTRUM_STEP)
        return nmf.update_gains(magnitudes, factors[0], spectra, count, weights), spectra

    together = gains.swapaxes(1, 2).reshape(len(section), length, -1), seeds.reshape(-1, bands)
    return lax.fori_loop(0, rounds, improve, together)


@Program
def _remask(
    masks: Masks, gains: nmf.Gains, spectra: nmf.Spectra, chunk: Int[Array, ""], is_drums: Flags
) -> Masks:
    slots, length, bands = (masks := masks[: len(is_drums)]).shape
    fitted = gains[chunk].reshape(length, slots, -1).swapaxes(0, 1) @ spectra.reshape(slots, -1, bands)
    powers = jnp.exp(_FITTED * jnp.log(fitted) + _KEPT * jnp.log(masks + _LEAST_MASK))
    return _shares(powers * jnp.where(is_drums[:, None, None], _DRUM_WEIGHTS, 1)) * sum(masks)


def _held(frame: Rolls, is_drums: Flags) -> Rolls:
    total = _pitched_total(frame, is_drums)
    return _power(frame / total, _SHARE_POWER) * total


def _first_gains(
    onset: Rolls, frame: Rolls, keys: Int[Array, "slots keys"], is_drums: Flags
) -> Float[Array, "slots time parts"]:
    """A note has a spectrum for its attack, and one from the next frame on. A stroke has four, and a tail."""
    struck = onset * _power(_pitched_total(onset, is_drums), _ONSET_POWER - 1)
    chosen = jax.nn.one_hot(keys, onset.shape[-1], axis=1)
    onset, struck, held = (exact(roll, chosen) for roll in (onset, struck, _held(frame, is_drums)))
    held = _delayed(held, 1)
    held += _RELEASE_GAIN * _ringing(held, _RELEASE_DECAY) + _LEAST_HELD_GAIN
    notes = jnp.concatenate([held, _ringing(struck, _ATTACK_DECAY) / 2 + _LEAST_GAIN], -1)
    strokes = onset[..., :_DRUM_KEYS]
    drums = [*(_delayed(strokes, lag) for lag in (2, 1, 0, -1)), _ringing(_delayed(strokes, 3), _DRUM_DECAY)]
    spare = jnp.zeros_like(notes[..., len(drums) * _DRUM_KEYS :])
    return jnp.where(is_drums[:, None, None], jnp.concatenate([*drums, spare], -1) + _LEAST_GAIN, notes)


def _pitched_total(rolls: Rolls, is_drums: Flags) -> Float[Array, "time keys"]:
    return sum(rolls * ~is_drums[:, None, None], jnp.float32(TINY))


def _power(values: Array, exponent: float) -> Array:
    """Several times as fast as `**` on a CPU."""
    return jnp.exp(exponent * jnp.log(values + 1e-30))


def _delayed(rolls: Rolls, lag: int) -> Rolls:
    return lax.pad(rolls, 0.0, ((0, 0, 0), (lag, -lag, 0), (0, 0, 0)))


def _ringing(strikes: Rolls, decay: float) -> Rolls:
    lags = np.subtract.outer(*2 * [np.arange(strikes.shape[1])])
    return exact(np.where((lags >= 0) & (lags < 32), decay ** lags.clip(0), 0).astype(np.float32), strikes)


def _shares(powers: Masks) -> Masks:
    return powers / (sum(powers) + 1e-30)
