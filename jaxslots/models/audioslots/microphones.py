"""Separates a recording in which each person has a microphone, and a channel, of their own.

Where one channel stands far above the others, its owner talks alone. Those stretches show how each voice reaches the
other microphones at each frequency, and the inverse of that takes the bleed out, even while several people talk.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Bool, Complex, Float

from jaxslots.data.speech import bands
from jaxslots.dsp.spectrogram import abs2, istft, stft
from jaxslots.inference.activations import Stream
from jaxslots.inference.batcher import prefetch
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.levels import Levels, measure_levels
from jaxslots.inference.programs import Program, fetch
from jaxslots.inference.stems import Stems
from jaxslots.io.audio import RATE, Recording
from jaxslots.io.buffer import iter_blocks
from jaxslots.models.audioslots import diarization, speakers

Chunk = Float[Array, "samples channels"]

_MOST_CHANNELS, _STEPS, _HOPS = 8, 32, bands.FFT_SIZE // bands.HOP
# Ratios of power: to a channel's top, to the other channels, and to the loudest top.
_LOUD, _MARGIN, _UNUSED = 0.01, 3.0, 1e-4
_CAUTION = 3.0  # Bleed is measured where there is least of it.
_LEAST_STEPS, _LEAST_SHARE = 8, 0.3  # Alone: of each person, and of all that is loud.

_einsum = functools.partial(jnp.einsum, precision="highest")
_program = functools.partial(Program, compile_quickly=True)


class _Filters(NamedTuple):
    reach: Complex[Array, "voices channels bins"]  # How each voice arrives at the microphones.
    inverse: Complex[Array, "voices channels bins"]
    left: Float[Array, "voices voices bins"]  # The power of each column's voice that stays in each row's.


def stems(networks: speakers.Speakers, recording: Recording, count: int | None) -> Stems | None:
    """None unless two or more channels, and `count` of them if it is given, hold one voice each."""
    length, channels = recording.samples.shape
    if not 2 <= (count or 2) <= channels <= _MOST_CHANNELS:
        return None
    hop = 2 * scipy.fft.next_fast_len(round(recording.rate * bands.HOP / RATE / 2) or 1, real=True)
    steps = Chunks(length, _STEPS, 1, hop * bands.FRAMES)

    def each(program: Program, *constants: object) -> Iterator[Array]:
        return prefetch(
            (program(steps.read(recording.samples, its), *constants) for its in range(len(steps))), 2
        )

    powers = [_step_powers(block, steps.hop) for block in iter_blocks(recording.samples, _STEPS * steps.hop)]
    owned, alone = _alone(np.concatenate([*powers, np.zeros((1, channels))]))
    if len(owned) < 2 or (count or len(owned)) != len(owned):
        return None
    levels = measure_levels(recording.samples, recording.rate)
    sums = np.zeros((len(owned), 1 + hop * _HOPS // 2, channels, channels), np.complex64)
    for number in np.unique([steps.containing(step) for step in np.flatnonzero(alone.any(1)).tolist()]):
        weights = np.zeros((_STEPS, len(owned)), np.float32)
        weights[steps.kept_slice(number)] = alone[steps.kept(number)]
        sums = _add_covariances(steps.read(recording.samples, number), levels, weights, sums)
    filters = _filters(sums, owned)
    frames = Chunks(length, _STEPS * bands.FRAMES, bands.FRAMES, hop)
    evidence = networks.describe(
        frames.frames, Stream(frames, each(_band_powers, levels, filters)), len(owned)
    )
    talking = diarization.one_each(evidence, is_counted=count is not None)
    if talking is None:
        return None
    order = talking.argmax(1).argsort()
    samples = Chunks(length, _STEPS * steps.hop, steps.hop)
    parts = enumerate(each(_parts, levels, filters, order))
    blocks = (fetch(block)[:, samples.kept_slice(number)] for number, block in parts)
    return speakers.named(recording, blocks, talking[order], steps.hop / recording.rate)


def _alone(
    powers: Float[np.ndarray, "steps channels"],
) -> tuple[np.ndarray, Bool[np.ndarray, "steps voices"]]:
    """The channels that are in use, if each has an owner, and the steps in which that owner stands out most."""
    tops = np.sort(powers, 0)[-min(_LEAST_STEPS, len(powers))]
    owned = np.flatnonzero(tops > _UNUSED * tops.max())
    if len(owned) > 1:
        levels = powers[:, owned] / tops[owned]
        margins = (levels > _LOUD) * levels / (np.sort(levels)[:, -2:-1] + 1e-9)
        alone = margins > _MARGIN
        if alone.sum(0).min() >= _LEAST_STEPS and alone.sum() > _LEAST_SHARE * (margins.max(1) > 0).sum():
            return owned, margins >= np.nanquantile(np.where(alone, margins, np.nan), 0.6, 0)
    return owned[:0], powers[:, :0] > 0


def _step_powers(
    block: Float[np.ndarray, "samples channels"], size: int
) -> Float[np.ndarray, "steps channels"]:
    """From a few differences over half a millisecond, which leave out offsets and rumble."""
    lag, steps = size // 128 + 1, block[: len(block) // size * size].reshape(-1, size, block.shape[1])
    differences = np.diff(steps[:, ::lag].astype(np.float64), axis=1)
    return np.einsum("tsc,tsc->tc", differences, differences)


def _spectra(chunk: Chunk, levels: Levels) -> Complex[Array, "channels frames bins"]:
    hop = len(chunk) // (_STEPS * bands.FRAMES)
    return stft(((chunk - levels.offset) / levels.peak).T, hop * _HOPS, hop, len(chunk) // hop)


@_program
def _add_covariances(
    chunk: Chunk, levels: Levels, weights: Float[Array, "steps voices"], sums: Array
) -> Complex[Array, "voices bins channels channels"]:
    spectra = _spectra(chunk, levels)
    return sums + _einsum("tv,atf,btf->vfab", weights.repeat(bands.FRAMES, 0), spectra, spectra.conj())


@_program
def _filters(covariances: Complex[Array, "voices bins channels channels"], owned: Array) -> _Filters:
    reach = covariances[jnp.arange(len(owned)), :, :, owned]
    reach = (reach / (jnp.linalg.norm(reach, axis=-1, keepdims=True) + 1e-15)).transpose(1, 2, 0)
    # Where the voices arrive alike, as when hum is all there is, an exact inverse would amplify noise.
    inverse = jnp.linalg.pinv(reach, 0.05)
    left = _einsum("fva,wfab,fvb->vwf", inverse, covariances, inverse.conj()).real.clip(0)
    left = (_CAUTION * left / (_einsum("wwf->wf", left) + 1e-15)).clip(max=1)
    return _Filters(reach.transpose(2, 1, 0), inverse.transpose(1, 2, 0), left)


def _voices(
    chunk: Chunk, levels: Levels, filters: _Filters
) -> tuple[Complex[Array, "voices frames bins"], Float[Array, "voices voices frames bins"]]:
    """No short filter undoes reverberation, so this also gives the share of each row that is each column's voice."""
    voices = (filters.inverse[:, :, None] * _spectra(chunk, levels)).sum(1)
    powers = abs2(voices)
    lingering = sum(jnp.roll(powers, lag, 1) for lag in range(bands.FRAMES)) / bands.FRAMES
    is_own = jnp.eye(len(voices), dtype=bool)[..., None, None]
    shares = jnp.where(is_own, powers, filters.left[:, :, None] * lingering) + 1e-20
    return voices, shares / shares.sum(1, keepdims=True)


@_program
def _band_powers(chunk: Chunk, levels: Levels, filters: _Filters) -> Float[Array, "voices+1 frames bands"]:
    voices, shares = _voices(chunk, levels, filters)
    powers = bands.pooled(voices * _einsum("vvtf->vtf", shares))
    return jnp.concatenate([powers, powers.sum(0, keepdims=True)])


@_program
def _parts(
    chunk: Chunk, levels: Levels, filters: _Filters, order: Array
) -> Float[Array, "voices+1 samples channels"]:
    voices, shares = _voices(chunk, levels, filters)
    arrived = filters.reach[:, :, None] * voices[:, None]
    images = functools.reduce(jnp.add, map(jnp.multiply, shares[:, order, None], arrived))
    parts = istft(images, len(chunk) // voices.shape[1], len(chunk)).swapaxes(1, 2) * levels.peak
    return jnp.concatenate([parts, (chunk - parts.sum(0))[None]])
