"""Splits a waveform of any rate into parts, block by block, with masks that have frames and bands of their own."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from jaxslots.dsp import stereo
from jaxslots.dsp.spectrogram import hann, stft, synthesise


@dataclasses.dataclass(frozen=True)
class Framing:
    """An STFT at a recording's own rate. `window` and `hop` count samples."""

    rate: int
    window: int
    hop: int

    @property
    def fft_size(self) -> int:
        """A window of whole vectors, or the least even size that holds it and has no prime factor over 5."""
        if not self.window % 128:
            return self.window
        odd = (3**threes * 5**fives for threes in range(12) for fives in range(8))
        return min(factor << max((-(-self.window // factor) - 1).bit_length(), 1) for factor in odd)

    @property
    def hertz(self) -> Float[np.ndarray, " bins"]:
        return np.fft.rfftfreq(self.fft_size, 1 / self.rate)

    @property
    def overhang(self) -> int:
        """The samples by which a block's frames reach into the next block."""
        return (-(-self.window // self.hop) - 1) * self.hop


class Carry(NamedTuple):
    """What a block leaves for the next. Without `moments`, every channel gets the same masks."""

    overhang: Float[Array, "parts channels overhang"]
    moments: stereo.Moments | None


def interpolate(
    masks: Inexact[Array, "*masks frames bands"], times: Float[Array, " time"], bins: Float[Array, " bins"]
) -> Inexact[Array, "*masks time bins"]:
    """The masks at fractional frames and bands. Products are faster than gathers on every device."""
    if jnp.iscomplexobj(masks):
        return lax.complex(interpolate(masks.real, times, bins), interpolate(masks.imag, times, bins))
    in_time = (1 - jnp.abs(times[:, None] - jnp.arange(masks.shape[-2]))).clip(0)
    in_frequency = (1 - jnp.abs(bins - jnp.arange(masks.shape[-1])[:, None])).clip(0)
    return jnp.matmul(jnp.matmul(in_time, masks, precision="highest"), in_frequency, precision="highest")


def mask_block(
    samples: Float[Array, "channels samples+overhang"],
    masks: Inexact[Array, "*mid_side masks time low"],
    groups: Float[Array, "parts masks"],
    carry: Carry,
    framing: Framing,
) -> tuple[Float[Array, "parts channels samples"], Carry]:
    """A part for each row of `groups`, which has ones for the masks to add up. Frame i starts at sample i * hop.

    The masks' last bin stands for all above it. Masks that sum to one give parts that sum to the samples, once `carry`
    has the frames before the block. Masks with an axis `mid_side` are of the channels' mean, and of what that leaves.
    """
    window, hop, moments = framing.window, framing.hop, carry.moments
    spectra = stft(samples, framing.fft_size, hop, masks.shape[-2], window=window, centred=False)

    def masked(group: Float[Array, " masks"]) -> Complex[Array, "channels time bins"]:
        def of(masks: Inexact[Array, "masks time low"]) -> Inexact[Array, "time bins"]:
            return stereo.widen(stereo.dot(group, masks), [*range(masks.shape[-1]), spectra.shape[-1]])

        if masks.ndim == 3:
            return spectra * of(masks)
        mid = stereo.total(spectra) / len(spectra)
        return mid * of(masks[0]) + (spectra - mid) * of(masks[1])

    part, moments = (
        (masked, None) if moments is None else stereo.wiener_filter(spectra, masks, moments, framing.hertz)
    )
    # One part at a time, which bounds the memory.
    parts = lax.map(lambda group: synthesise(part(group), hop, window), groups)
    length = masks.shape[-2] * hop
    parts += jnp.pad(carry.overhang, ((0, 0), (0, 0), (0, length)))
    envelope = np.pad(hann(window) ** 2, (0, -window % hop)).reshape(-1, hop).sum(0)
    whole = parts[..., :length].reshape(*parts.shape[:2], -1, hop) / envelope
    return whole.reshape(*parts.shape[:2], length), Carry(parts[..., length:], moments)
