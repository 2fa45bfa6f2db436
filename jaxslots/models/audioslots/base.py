"""What the paper's network and the fast one have in common, so that training and inference serve both."""

from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxslots.dsp.spectrogram import istft, stft

Slots = Float[Array, "batch slots dim"]
Voices = Float[Array, "batch windows sources samples"]
Masks = Inexact[Array, "*batch slots time bins"]  # They sum to one over the slots.
Losses = tuple[dict[str, Float[Array, " batch"]], Masks]


class Predictions(NamedTuple):
    """What a network gives for one window."""

    masks: Masks
    slots: Slots  # For the next window to start from.


class AudioSlotsNetwork(nn.Module):
    """The interface that lets one task and one model serve the paper's network and the fast one.

    `(mixture, slots)` gives `Predictions`. Without `slots` it starts from its learned ones.
    """

    sources: int
    dtype: DTypeLike = jnp.float32
    remat: bool = False

    fft_size: ClassVar[int]
    hop: ClassVar[int]

    @nn.nowrap
    def crop_samples(self, wanted: int) -> int:
        """The nearest length that the network takes."""
        return wanted

    @nn.nowrap
    def spectrum(self, sound: Float[Array, "*batch samples"]) -> Complex[Array, "*batch time bins"]:
        """The STFT that the masks apply to."""
        return stft(sound, self.fft_size, self.hop)

    @nn.nowrap
    def masked(
        self, masks: Masks, sound: Float[Array, "*batch samples"]
    ) -> Float[Array, "*batch slots samples"]:
        """The waveform that each mask leaves of a sound."""
        return istft(masks * self.spectrum(sound)[..., None, :, :], self.hop, sound.shape[-1])

    def first_slots(self, batch: int) -> Slots:
        """The learned slots that a recording starts from."""
        raise NotImplementedError

    def __call__(self, mixture: Float[Array, "batch samples"], slots: Slots | None = None) -> Predictions:
        raise NotImplementedError

    def losses(self, mixture: Float[Array, "batch windows samples"], voices: Voices, train: bool) -> Losses:
        """The terms of the loss, and each window's masks. A window starts from the slots of the one before."""
        raise NotImplementedError


def wiener(magnitudes: Inexact[Array, "*batch slots time bins"]) -> Masks:
    """Soft masks: each slot's share of the power in each bin."""
    power = jnp.abs(magnitudes) ** 2 + 1e-18  # Any less, and silence has no finite gradient.
    return power / power.sum(-3, keepdims=True)


def binary(magnitudes: Inexact[Array, "*batch slots time bins"]) -> Masks:
    """Hard masks: each bin goes to the slot with the greatest magnitude."""
    return jax.nn.one_hot(jnp.abs(magnitudes).argmax(-3), magnitudes.shape[-3], axis=-3)


def matched(
    cost: Float[Array, "batch sources slots"], order: Int[Array, "batch sources"]
) -> Float[Array, " batch"]:
    """The mean cost when each source has the slot that `order` gives it."""
    return (cost * jax.nn.one_hot(order, cost.shape[2])).sum(2).mean(1)
