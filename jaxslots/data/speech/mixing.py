"""In the step: the crops that `VoiceCrops` has chosen, as the voices and the noise of a mixture."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Key

from jaxslots.data import tape
from jaxslots.data.pipeline import Arrays
from jaxslots.devices.batchwise import map_rows
from jaxslots.dsp import acoustics, effects, filters
from jaxslots.dsp.dice import Dice
from jaxslots.io.audio import RATE

Voices = Float[Array, "windows sources samples"]

MOST_LOG_SPEED, SOFTEST = 0.14, 1e-3  # A voice with a lower RMS is turned up no further.

_LEVEL_SAMPLES = 3 * RATE  # A crop's level is taken from at least so much speech, lest a pause be turned up.
_TONE_DB, _NOISE_DB, _FADE_SECONDS, _GAP_SECONDS = 2.5, (-50.0, -22.0), 0.05, (-0.3, 0.4)
_ROOMS, _ROOM_SAMPLES, _NOISES, _NOISE_SAMPLES = 64, RATE // 4, 32, 2**16
# The shares of examples in which something is so.
_HANDING_OVER, _ALONE = 0.5, 0.35
_FEWER, _RESTING, _PARTLY, _IN_ROOM, _NOISY, _NARROW = 0.07, 0.12, 0.15, 0.08, 0.15, 0.06


@dataclasses.dataclass(frozen=True)
class VoiceFormat:
    """An example gives `windows` stretches of `samples`, of each of `sources` voices."""

    windows: int
    sources: int
    samples: int
    keeps_levels: bool  # Those of stored mixtures, so that crops need no more speech to measure them.
    perturb: bool = False  # Speed, tone, rooms and noise.
    pauses: bool = False  # Voices that are absent, rest for a window, or start or stop in one.
    turns: float = 0.0  # The share of conversations, in which the voices mostly take turns.

    @property
    def taken(self) -> int:
        """The samples of a crop."""
        played = math.ceil(self.samples * math.exp(MOST_LOG_SPEED * self.perturb))
        return played if self.keeps_levels else max(played, _LEVEL_SAMPLES)

    @property
    def fft_size(self) -> int:
        """A window's length, rounded up to one that every device transforms quickly."""
        return 128 * scipy.fft.next_fast_len(-(-self.samples // 128), real=True)

    def arrays(self, resident: bool) -> Arrays:
        crop, dtype = tape.crop_shape(1, self.taken, resident)
        return {
            "voices": ((self.windows, self.sources, *crop), dtype),
            "start": ((self.windows, self.sources), np.int32),  # Of a window, in its crop.
            "speed": ((self.sources,), np.float32),
            "gain": ((self.sources,), np.float32),
            # If not 0, a voice is first brought to unit RMS over so many samples of each crop. Silence follows them.
            "measured": ((self.sources,), np.int32),
        }


class Mixed(NamedTuple):
    """An example as a loss takes it. The mixture is the sum of all."""

    voices: Voices
    noise: Float[Array, "windows samples"]


@functools.cache
def tables(form: VoiceFormat) -> dict[str, np.ndarray]:
    """The rooms and noises that `mix` takes among its constants."""
    if not form.perturb:
        return {}
    rooms = [acoustics.random_response] * _ROOMS
    return acoustics.make_tables(RATE, _NOISE_SAMPLES, rooms, _NOISES, _ROOM_SAMPLES, form.fft_size)


def mix(
    constants: Mapping[str, Any], example: Mapping[str, Any], key: Key[Array, ""], form: VoiceFormat
) -> Mixed:
    """A format with no augmentation needs no key."""
    crops = tape.play(constants, example["voices"], form.taken)[:, :, 0]
    mean, power = (
        (crops**order).sum((0, 2)) / (form.windows * example["measured"].clip(1)) for order in (1, 2)
    )
    gains = example["gain"] / jnp.where(example["measured"], jnp.sqrt((power - mean**2).clip(SOFTEST**2)), 1)
    noise = jnp.zeros((form.windows, form.samples))
    if not form.perturb:
        cut = functools.partial(jax.lax.dynamic_slice_in_dim, slice_size=form.samples)
        voices = jax.vmap(jax.vmap(cut))(crops, example["start"]) * gains[:, None]
        return Mixed(voices * _activity(Dice(key), form) if form.pauses or form.turns else voices, noise)

    dice, hertz = Dice(key), filters.frequencies(form.fft_size, RATE)
    # As if it had been stored at 8 kHz.
    limit = jnp.where(dice.chance(_NARROW), filters.band_limit(dice.key(), hertz, (3900, 3900)), 1)

    def perturbed(key: Key[Array, ""], crops: Array, starts: Array, speed: Array, gain: Array) -> Array:
        dice = Dice(key)
        voice = map_rows(effects.resample, crops, starts[:, None] + speed * jnp.arange(form.fft_size))
        room = jnp.where(dice.chance(_IN_ROOM), filters.room(dice.key(), constants["rooms"]), 1)
        tone = filters.equalizer(dice.key(), hertz, dice.uniform(0, _TONE_DB))
        return effects.with_rms(filters.apply(voice, room * (tone * limit)), gain * effects.rms(voice))

    def noisy(silence: Array) -> Array:
        length, level = form.windows * form.fft_size, effects.rms(voices.sum(1))
        noise = effects.add_noise(dice.key(), jnp.zeros(length), constants["noises"], _NOISE_DB, level)
        return filters.apply(noise.reshape(form.windows, -1), limit)[:, : form.samples]

    each = crops.swapaxes(0, 1), example["start"].T, example["speed"], gains
    voices = map_rows(perturbed, jax.random.split(dice.key(), form.sources), *each)
    voices = voices.swapaxes(0, 1)[..., : form.samples] * _activity(dice, form)
    return Mixed(voices, effects.when(dice.chance(_NOISY), noisy, noise))


def _activity(dice: Dice, form: VoiceFormat) -> Voices:
    """From 0 to 1. A voice stops (side -1) or starts (1) at an edge, or else is on or off throughout a window."""
    sides, edges, is_on = _pauses(dice, form) if form.pauses else (0, 0.0, True)
    if form.turns:
        is_talk = dice.chance(form.turns)
        pairs = zip(_turns(dice, form), (sides, edges, is_on), strict=True)
        sides, edges, is_on = (jnp.where(is_talk, *pair) for pair in pairs)
    slopes = jnp.divide(sides, _FADE_SECONDS)
    at_zero = jnp.where(sides == 0, is_on, -slopes * edges)
    return (at_zero[..., None] + slopes[..., None] * (jnp.arange(form.samples) / RATE)).clip(0, 1)


def _pauses(dice: Dice, form: VoiceFormat) -> tuple[ArrayLike, ...]:
    source, each = np.arange(form.sources), (form.windows, 1)
    kind = (dice.uniform() > np.cumsum([_FEWER, _RESTING, _PARTLY])).sum()
    is_absent = source >= jnp.floor(dice.uniform(1, form.sources))
    ranks = dice.uniform(0, 1, *each)
    rests = (ranks <= dice.choice(ranks)) & (source == jnp.floor(dice.uniform(0, form.sources, *each)))
    # The first voice starts or stops, and at times the others take turns with it.
    sides = jnp.where(dice.chance(0.5, *each), 1, -1) * jnp.where(
        source == 0, 1, -1 * dice.chance(0.4, *each)
    )
    edges = dice.uniform(0, form.samples / RATE, *each) - sides * _FADE_SECONDS / 2
    return sides * (kind == 2), edges, ~(is_absent & (kind == 0) | rests & (kind == 1))


def _turns(dice: Dice, form: VoiceFormat) -> tuple[ArrayLike, ...]:
    """In each window one voice hands over to another, or talks alone, or all talk at once."""
    each = (form.windows, 1)
    place = (np.arange(form.sources) + dice.uniform(0, form.sources, *each).astype(int)) % form.sources
    is_first, is_second = place == 0, place == jnp.floor(dice.uniform(1, form.sources, *each))
    chance = dice.uniform(0, 1, *each)
    sides = (1 * is_second - is_first) * (chance < _HANDING_OVER)
    edges = (
        dice.uniform(0.2, 0.8, *each) * form.samples / RATE + sides * dice.uniform(*_GAP_SECONDS, *each) / 2
    )
    return sides, edges, is_first | (chance >= _HANDING_OVER + _ALONE)
