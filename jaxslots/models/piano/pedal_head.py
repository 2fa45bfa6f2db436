"""Finds the sustain pedal in what the note network has found: notes that ring on, and are damped together."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.data.piano.piano_crops import PEDAL_CURVES
from jaxslots.dsp.filterbanks import even_triangles
from jaxslots.music.rolls import KEYS
from jaxslots.nn.harmonic_features import BANDS
from jaxslots.nn.harmonic_trunk import FrameBlock
from jaxslots.nn.norm import unit_rms
from jaxslots.nn.products import Linear, exact
from jaxslots.nn.recurrent_block import RecurrentBlock

_REGISTERS, _BAND_GROUPS = even_triangles(KEYS, 4), even_triangles(BANDS, 8)
_KEY_FEATURES = 24


class PedalHead(nn.Module):
    """Sums features of the sounding keys over four registers, and gives the logits of `PEDAL_CURVES` from those.

    Of the sound itself it gets only how eight wide bands fall, so that it cannot learn one piano's pedal noise.
    """

    width: int
    dtype: DTypeLike

    @nn.compact
    def __call__(
        self,
        rolls: Float[Array, "batch time keys 3"],
        memory: Float[Array, "batch time keys dim"],
        bands: Float[Array, "batch time bands"],
    ) -> Float[Array, "batch time curves"]:
        """`rolls` are the probabilities of an onset, that the key sounds, and that it is down."""
        onset, sounding, down = jnp.split(rolls, 3, -1)
        before, after = _shifted(sounding, -2), _shifted(sounding, 2)
        cues = jnp.concatenate([rolls, nn.relu(sounding - down), nn.relu(before - after)], -1)
        learned = Linear(_KEY_FEATURES, 1.0, self.dtype, name="keys")(
            jnp.concatenate([unit_rms(memory), 3 * cues], -1)
        )
        heard = jnp.maximum(jnp.maximum(sounding, onset), _shifted(sounding, -4))
        keys = jnp.concatenate([cues, nn.relu(learned) * heard], -1)
        # With the keys transposed instead, XLA finds no tiles for this product on an H100.
        pooled = jnp.log1p(exact(_REGISTERS.T, keys).swapaxes(2, 3)).reshape(*bands.shape[:2], -1)
        falls = nn.relu(_shifted(bands, -2) - _shifted(bands, 2))
        falls = 4 * exact(falls, _BAND_GROUPS / _BAND_GROUPS.sum(0))

        frames = Linear(self.width, 1.0, self.dtype, name="input")(jnp.concatenate([pooled, falls], -1))
        frames = FrameBlock(3, self.dtype)(FrameBlock(1, self.dtype)(frames))
        frames = RecurrentBlock(2.0, self.dtype, name="sweep")(frames.swapaxes(0, 1)).swapaxes(0, 1)
        frames = FrameBlock(2, self.dtype)(FrameBlock(6, self.dtype)(frames))
        logits = Linear(len(PEDAL_CURVES), 0.3, self.dtype, name="output")(unit_rms(frames))
        return logits + jnp.array([-2.0, -3.0, 0.0])


def _shifted(values: Float[Array, "batch time *rest"], frames: int) -> Float[Array, "batch time *rest"]:
    """The values of so many frames later. Those at the ends are repeated."""
    reach = abs(frames)
    padded = jnp.pad(values, ((0, 0), (reach, reach), *[(0, 0)] * (values.ndim - 2)), "edge")
    return padded[:, reach + frames :][:, : values.shape[1]]
