"""The period of a clean recording of one voice, by YIN (de Cheveigné and Kawahara, 2002)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxslots.dsp import fourier

_MOST_APERIODICITY = 0.25
_NEARLY_BEST = 0.08  # A shorter period wins over the best one if its aperiodicity is within this.


def periods(
    frames: Float[Array, "frames size"], window: int, shortest: int, floor: Float[Array, ""]
) -> Float[Array, " frames"]:
    """In samples; infinite for a frame that has none, or whose first `window` samples have less energy than `floor`."""
    lags, size = frames.shape[1] - window, 1 << (frames.shape[1] - 1).bit_length()
    whole, start = (
        fourier.rfft(jnp.pad(its, ((0, 0), (0, size - its.shape[1])))) for its in (frames, frames[:, :window])
    )
    running = jnp.pad(jnp.cumsum(frames**2, 1), ((0, 0), (1, 0)))
    energy = running[:, window : window + lags] - running[:, :lags]
    difference = energy[:, :1] + energy - 2 * fourier.irfft(whole * start.conj())[:, :lags]
    aperiodicity = difference * jnp.arange(lags) / (jnp.cumsum(difference, 1) + 1e-20)

    before, at, after = (aperiodicity[:, shortest + step : lags - 2 + step] for step in range(3))
    dips = jnp.where((at <= before) & (at < after), at, jnp.inf)
    chosen = jnp.arange(len(frames)), (dips <= dips.min(1, keepdims=True) + _NEARLY_BEST).argmax(1)
    curvature = (before - 2 * at + after)[chosen].clip(1e-9)
    found = shortest + 1 + chosen[1] + (before - after)[chosen] / (2 * curvature)
    return jnp.where((dips[chosen] < _MOST_APERIODICITY) & (energy[:, 0] > floor), found, jnp.inf)
