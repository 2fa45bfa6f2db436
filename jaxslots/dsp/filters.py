"""Linear effects on the device, as frequency responses. Multiply them to chain them, and `apply` the product once."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Inexact, Key

from jaxslots.dsp import fourier
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.effects import Range, Sound, amplitude

Hertz = Float[Array, " bins"]
Gains = Float[Array, " bins"]


def frequencies(samples: int, rate: int) -> Hertz:
    """Of the bins that `apply` has for a sound of this length."""
    return jnp.arange(samples // 2 + 1) * (rate / samples)


def apply(sound: Sound, response: Inexact[Array, "*channels bins"]) -> Sound:
    """The convolution is circular: the end rings into the start, as the sound before it would have."""
    return fourier.irfft(fourier.rfft(sound) * response, sound.shape[-1])


def equalizer(
    key: Key[Array, ""], hertz: Hertz, spread_db: ArrayLike, knots: int = 10, tilt: float = 0.5
) -> Gains:
    """Bumps that are evenly spaced in octaves from 30 Hz to 8 kHz, and a slope of `tilt` spreads an octave."""
    dice, octaves = Dice(key), jnp.log2(hertz.clip(30, 12_000) / 500)
    places = ((octaves + 4) * ((knots - 1) / 8)).clip(0, knots - 1)
    bumps = sum(
        db * (1 - jnp.abs(places - knot)).clip(0) for knot, db in enumerate(dice.normal(0, spread_db, knots))
    )
    return amplitude(bumps + dice.normal(0, spread_db) * tilt * octaves)


def high_pass(key: Key[Array, ""], hertz: Hertz, corners: Range) -> Gains:
    """Of 12 dB an octave."""
    return hertz**2 / (hertz**2 + Dice(key).log_uniform(*corners) ** 2)


def shelf(key: Key[Array, ""], hertz: Hertz, corners: Range, db: Range) -> Gains:
    """Turns what lies above a corner up or down."""
    dice = Dice(key)
    return amplitude(dice.uniform(*db) * hertz**2 / (hertz**2 + dice.log_uniform(*corners) ** 2))


def band_limit(key: Key[Array, ""], hertz: Hertz, edges: Range) -> Gains:
    """A steep low-pass filter, as of a low sample rate or a lossy codec."""
    return (20 - 20 * hertz / Dice(key).uniform(*edges)).clip(0, 1)


def echo(key: Key[Array, ""], hertz: Hertz) -> Complex[Array, " bins"]:
    """A delay with feedback, without the direct sound."""
    dice = Dice(key)
    turns = hertz * dice.uniform(0.07, 0.5)
    angle = -2 * np.pi * (turns - jnp.round(turns))
    once = dice.uniform(0.1, 0.45) * lax.complex(jnp.cos(angle), jnp.sin(angle))
    return once * (1 + once * (1 + once))


def room(
    key: Key[Array, ""], rooms: Complex[Array, "rooms *channels bins"], db: Range = (0, 0)
) -> Complex[Array, "*channels bins"]:
    """One of the spectra of impulse responses in `rooms`, at a level in that range."""
    dice = Dice(key)
    return dice.choice(rooms) * amplitude(dice.uniform(*db))
