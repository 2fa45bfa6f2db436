"""In the step: the crops that `annotated_crops` has chosen, as sound, rolls and beat curves."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxslots.data import tape
from jaxslots.data.annotated.annotated_crops import UNLABELLED_SECONDS, AnalysisFormat
from jaxslots.dsp import acoustics, effects, filters
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.effects import Curve, when
from jaxslots.dsp.spectrogram import frame
from jaxslots.inference.model import Arrays

_BEAT_SECONDS, _DOWNBEAT_SECONDS = 0.06, 0.15  # Triangles about a beat fall to zero this far on either side.
_ROOM_SHARE, _SQUASHED_SHARE, _NOISY_SHARE = 0.7, 0.2, 0.4
_ROOM_SAMPLES, _BLOCK = 2**14, 2**16  # A crop is too long for one transform on a TPU, or in a CPU's cache.


@functools.cache
def tables(rate: int) -> dict[str, np.ndarray]:
    """The rooms and noises that `play` takes among its constants, for songs that are stored dry."""
    return acoustics.make_tables(rate, _BLOCK, [acoustics.random_response] * 128, 32, _ROOM_SAMPLES)


def play(constants: Arrays, example: Arrays, key: Key[Array, ""] | None, form: AnalysisFormat) -> Arrays:
    """The network's inputs and targets. With a key and `tables`, a dry song is recorded anew."""
    taken = tape.play(constants, example["sound"], form.taken)[0]
    sound = taken[: form.samples]
    if form.most_semitones:
        semitones = example["semitones"]
        sound = when(semitones != 0, lambda _: effects.change_speed(taken, semitones, form.samples), sound)
    if key is not None and "rooms" in constants:
        sound = when(example["is_dry"], functools.partial(_recorded, constants, key, form.rate), sound)
    return {
        "sound": sound * (jnp.arange(form.samples) < example["seconds"] * form.rate),
        **form.rolls(example),
        **beat_curves(example["beats"], example["seconds"], form),
        **{name: example[name] for name in ("chord", "key", "tags")},
    }


def _recorded(constants: Arrays, key: Key[Array, ""], rate: int, sound: Curve) -> Curve:
    """In a room, through a microphone, and at times driven into a limiter or with noise."""
    dice = Dice(key)

    def in_room(sound: Curve) -> Curve:
        hop, direct = _BLOCK - _ROOM_SAMPLES, rate // 200
        blocks = frame(jnp.pad(sound, (_ROOM_SAMPLES - direct, 0)), _BLOCK, hop, -(-len(sound) // hop))
        heard = filters.apply(blocks, filters.room(dice.key(), constants["rooms"]))
        return heard[:, _ROOM_SAMPLES:].ravel()[: len(sound)]

    sound = when(dice.chance(_ROOM_SHARE), in_room, sound)
    squashed = functools.partial(effects.distort, dice.key(), drives=(1 / 3, 1 / 3))
    noisy = functools.partial(effects.add_noise, dice.key(), noises=constants["noises"], db=(-55, -20))
    return when(dice.chance(_NOISY_SHARE), noisy, when(dice.chance(_SQUASHED_SHARE), squashed, sound))


def beat_curves(
    beats: Float[Array, "beats 2"], seconds: Float[Array, ""], form: AnalysisFormat
) -> dict[str, Float[Array, "2 time"]]:
    """Each value comes with a weight, which is 0 where it is not known. After `seconds` there is silence."""
    times, (at, positions) = form.times(form.beat_stride).astype(np.float32), jnp.asarray(beats).T
    distances = jnp.abs(times[:, None] - at)
    distance = distances.min(1)
    # Of the nearest beat, and -1 if that is not heard.
    position = jnp.where((distances == distance[:, None]) & (at < seconds), positions, -1).max(1)
    reach = max(_BEAT_SECONDS, 1.5 * form.beat_stride * form.hop / form.rate)
    first, last = at[0] - UNLABELLED_SECONDS, at.max(where=at < np.inf, initial=-np.inf) + UNLABELLED_SECONDS
    return {
        "beat": jnp.stack(
            [(1 - distance / reach).clip(0) * (position >= 0), (times > first) & (times < last)]
        ),
        "downbeat": jnp.stack([position == 1, (1 - distance / _DOWNBEAT_SECONDS).clip(0) * (position > 0)]),
    }
