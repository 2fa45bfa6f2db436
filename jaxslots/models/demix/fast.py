"""The fast denoiser, which treats every key alike, and its loss, which looks through the demixer."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from optax import sigmoid_binary_cross_entropy as cross_entropy

from jaxslots.models.demix import spectra
from jaxslots.models.demix.spectra import BANDS_PER_KEY, Spectrogram

PLANES = 2 * BANDS_PER_KEY

_THRESHOLD, _STEEPNESS = 0.08, 2.0  # Of the activations, where a piece has unit power.


def denoised(
    planes: Float[Array, "planes batch time keys"], sound: Float[Array, "batch samples"]
) -> Spectrogram:
    """Each band is the source's, times a gain, plus what the source lacks."""
    source = spectra.FAST(sound)
    gain, added = (jnp.moveaxis(half, 0, -1).reshape(source.shape) for half in jnp.split(3 * planes, 2))
    level = jnp.sqrt(jnp.mean(sound**2, 1) + spectra.TINY)[:, None, None]
    return source * jax.nn.softplus(gain) + 0.1 * level * jax.nn.softplus(added - 2) ** 2


def compressed_error(found: Spectrogram, canonical: Spectrogram) -> Float[Array, " batch"]:
    """Of the square roots, so that quiet partials count too. Summed over bands, and averaged over frames."""
    return ((jnp.sqrt(jnp.maximum(found, 0) + 1e-3) - jnp.sqrt(canonical + 1e-3)) ** 2).sum(2).mean(1)


def frame_error(
    activations: Float[Array, "batch time keys"], frame: Float[Array, "batch time keys"]
) -> Float[Array, " batch"]:
    """How badly one soft threshold tells the sounding keys from the silent ones."""
    return cross_entropy(_STEEPNESS * jnp.log(activations / _THRESHOLD + 0.05), frame).sum(2).mean(1)
