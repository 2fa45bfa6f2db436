"""The fast separator: each instrument's notes predict power at their partials, and masks are the ratios."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxslots.dsp.stereo import total
from jaxslots.io.audio import RATE
from jaxslots.models.jointist.base import SlotRoll
from jaxslots.music.instruments import DRUMS, INSTRUMENTS
from jaxslots.music.names import PIANO_PITCHES, pitch_hertz
from jaxslots.nn import harmonic_features as front
from jaxslots.nn.grid import ChannelDense
from jaxslots.nn.harmonic_trunk import Frames
from jaxslots.nn.products import Dense

# Harmonics whose level a note sets together.
PARTIAL_GROUPS = ((1,), (2,), (3,), (4, 5), (6, 7, 8, 9), tuple(range(10, 48)))
_LOCAL = 16  # Features of each band.


@functools.cache
def _combs() -> Float[np.ndarray, "groups*keys bands"]:
    """Lobes as wide as the window's, and wider for the high partials that vibrato and mistuning move."""
    hertz, combs = np.fft.rfftfreq(front.MIDDLE, 1 / RATE), []
    for group in PARTIAL_GROUPS:
        partials = np.outer(pitch_hertz(np.array(PIANO_PITCHES)), group)[..., None]
        widths = np.hypot(0.7 * hertz[1], 0.008 * partials)
        lobes = np.exp(-0.5 * ((hertz - partials) / widths) ** 2) * hertz[1] / widths
        combs.append((lobes * (group[0] / np.array(group))[:, None] ** 2).sum(1))
    combs = np.concatenate(combs) @ (front.to_bands() / front.to_bands().sum(0))
    return np.where(combs > 1e-6, combs, 0).astype(np.float32)  # Denormal numbers are slow.


def bounded_exp(logits: Array) -> Array:
    """An exponential that can neither overflow nor reach zero."""
    return jnp.exp(logits.clip(-25, 25))


class CombSeparator(nn.Module):
    """From the encoder's features and each instrument's roll to that instrument's mask."""

    dtype: DTypeLike

    @nn.compact
    def __call__(
        self,
        features: front.Features,
        frames: Frames,
        instrument: Int[Array, "batch slots"],
        roll: SlotRoll,
        shares: SlotRoll,
        partials: Float[Array, "batch groups time keys"],
    ) -> Float[Array, "batch slots time bands"]:
        """Masks that sum to 1 with that of a further slot, for whatever is no instrument's."""
        batch, slots, length, _ = roll.shape
        width, used = frames.shape[-1], jnp.pad(instrument >= 0, ((0, 0), (0, 1)), constant_values=True)
        classes = jnp.pad(instrument.clip(0), ((0, 0), (0, 1)), constant_values=len(INSTRUMENTS))

        def embed(features: int, scale: float, name: str) -> Array:
            init = nn.initializers.normal(scale)
            return nn.Embed(len(INSTRUMENTS) + 1, features, embedding_init=init, name=name)(classes)

        # A share of every key counts a little, since a note rings on after its end.
        active = (roll + 0.05 * shares) * ((instrument >= 0) & (instrument != DRUMS))[..., None, None]
        levels = bounded_exp(2 * partials).swapaxes(1, 2)
        powers = (active[:, :, :, None] * levels[:, None]).reshape(batch, slots, length, -1)
        pitched = powers.astype(self.dtype) @ _combs().astype(self.dtype)

        # What no comb describes: drums, attacks, reverberation.
        notes = Dense(width, use_bias=False, dtype=self.dtype, name="notes")(roll)
        hidden = frames[:, None] + embed(width, 0.5, "instrument")[:, :, None] + _with_rest(notes)
        broad = Dense(front.BANDS, dtype=self.dtype, name="broad")(nn.relu(hidden)) / 2
        local = self._local(features, total(jnp.unstack(pitched, axis=1)))
        broad += (embed(_LOCAL, 0.1, "taste") @ local.reshape(batch, _LOCAL, -1)).reshape(broad.shape)

        powers = (_with_rest(pitched) + bounded_exp(broad - 2)) * used[..., None, None]
        return powers[:, :-1] / total(jnp.unstack(powers, axis=1))[:, None]

    def _local(
        self, features: front.Features, pitched_power: Array
    ) -> Float[Array, "batch local time bands"]:
        """Features of each band and its neighbours, which a whole frame's stream is too narrow to carry."""
        level, (_, length, bands) = features.bands, features.bands.shape
        padded = jnp.pad(level, ((0, 0), (2, 2), (2, 2)), mode="edge")
        steps = ((0, 2), (1, 2), (3, 2), (4, 2), (2, 0), (2, 1), (2, 3), (2, 4))
        planes = [3 * (padded[:, t : t + length, f : f + bands] - level) for t, f in steps]
        planes += [level, 3 * features.attacks, jnp.broadcast_to(jnp.linspace(-2, 2, bands), level.shape)]
        planes += [jnp.ones_like(level), jnp.log(jax.lax.stop_gradient(pitched_power) + 1e-4) / 3]
        return nn.relu(ChannelDense(_LOCAL, dtype=self.dtype, name="local")(jnp.stack(planes))).swapaxes(0, 1)


def _with_rest(slots: Float[Array, "batch slots time dim"]) -> Float[Array, "batch slots+1 time dim"]:
    return jnp.pad(slots, ((0, 0), (0, 1), (0, 0), (0, 0)))
