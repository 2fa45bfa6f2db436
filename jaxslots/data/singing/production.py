"""In the step: the crops that `mixtures` has chosen, mixed and mastered as a record might be."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from jaxslots.data import tape
from jaxslots.data.singing import desk, voice_effects
from jaxslots.data.singing.mixtures import BAND, MixFormat
from jaxslots.data.singing.voice_effects import Pitch
from jaxslots.data.songs.song import PITCH_HOP
from jaxslots.dsp import acoustics, effects
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.effects import Range, Sound, amplitude, rms, when, with_rms
from jaxslots.dsp.stereo import dot
from jaxslots.inference.model import Arrays

_ROOMS, _NOISES = 48, 16
# The shares of examples in which something is so.
_NO_VOICE, _NO_BAND, _SECOND_VOICE, _SOLOIST, _SOLOIST_WITH_NO_VOICE = 0.1, 0.015, 0.12, 0.07, 0.6
_MUTED, _NOISY = 0.04, 0.08
_SOFTEST = 0.012  # The RMS of a stored stem, under which it is turned up no further.


class Stems(NamedTuple):
    """An example as a loss takes it. The voice comes first, and the stems sum to the mixture."""

    sounds: Float[Array, "stems channels samples"]
    pitch: Pitch


@functools.cache
def tables(form: MixFormat) -> dict[str, np.ndarray]:
    """The rooms and noises that `produce` takes among its constants."""

    def room(decay: float, rng: np.random.Generator, rate: int, length: int) -> np.ndarray:
        tails = [acoustics.reverb_tail(rng, rate, length, decay) for _ in range(form.channels)]
        return np.roll(tails, rng.integers(rate // 25), 1)

    rooms = [functools.partial(room, decay) for decay in np.geomspace(0.25, 2.6, _ROOMS)]
    return acoustics.make_tables(form.rate, form.samples, rooms, _NOISES, form.samples)


def as_recorded(constants: Arrays, example: Arrays, form: MixFormat) -> Stems:
    """Of an example that is not remixed. A dry voice has no level of its own, and is made as loud as its band."""
    voice, band = tape.play(constants, example["voices"][0], form.taken), _band(constants, example, 1.0, form)
    pitch = example["pitch"][0, np.arange(0, form.samples, form.hop) // PITCH_HOP]
    balanced = voice * (rms(band.sum(0)).clip(_SOFTEST) / _singing_level(voice, pitch))
    return Stems(jnp.concatenate([jnp.where(example["is_dry"], balanced, voice)[None], band]), pitch)


def produce(
    constants: Arrays, example: Arrays, key: Key[Array, ""], form: MixFormat, produced: float, voice_db: Range
) -> Stems:
    """Of a remixed example. The share `produced` get studio effects, and with 0 those are not compiled.

    `voice_db` is the range of the voice's level, while it sings, against the band.
    """
    dice, is_dry, is_split = Dice(key), example["is_dry"], example["is_split"] & form.split
    is_produced, is_sung = dice.chance(produced), ~dice.chance(_NO_VOICE)
    tuning = dice.uniform(0.5, 1.3).clip(None, 1) * (is_produced & is_dry & dice.chance(0.45))

    def singer(number: int) -> tuple[Sound, Pitch]:
        sound = tape.play(constants, example["voices"][number], form.taken)
        return voice_effects.transposed(
            sound, example["pitch"][number], example["semitones"][number], tuning, form
        )

    def with_soloist(stem: Sound) -> Sound:
        model, melody = singer(1)
        solo = voice_effects.soloist(
            dice.key(), model.mean(0), melody, dice.choice(constants["noises"]), form
        )
        level = rms(stem) * amplitude(dice.normal(jnp.where(is_sung, -1, 4), 5))
        return stem + _placed(dice, with_rms(solo, level), 0.3, form)

    gains = amplitude(dice.normal(0, 4, form.tracks) + 8 * dice.chance(0.05, form.tracks))
    summed, (voice, pitch) = _band(constants, example, gains / gains.max(), form), singer(0)
    band = list(effects.change_speed(summed, example["semitones"][2], form.samples))
    if produced:
        voice = _lead(dice, voice, pitch, example["semitones"][0], is_produced & is_dry, form)
        voice = when(
            dice.chance(_SECOND_VOICE), lambda lead: _accompanied(dice, lead, singer(1)[0], form), voice
        )
        band[-1] = when(
            dice.chance(jnp.where(is_sung, _SOLOIST, _SOLOIST_WITH_NO_VOICE)), with_soloist, band[-1]
        )
    sounds = [voice / _singing_level(voice, pitch), *(stem / rms(stem).clip(_SOFTEST) for stem in band)]
    if not produced:
        return Stems(_balanced(dice, sounds, is_sung, is_split, voice_db), pitch * is_sung)

    # A produced voice is bright already, and a whole backing has its bass in it.
    shelf_db = jnp.array(desk.VOICE.shelf_db) - jnp.where(is_dry, 0, 6.5)
    high_pass = jnp.where(is_split, jnp.array(desk.OTHER.high_pass), 15)
    first = desk.VOICE._replace(shelf_db=(shelf_db[0], shelf_db[1]))
    last = desk.OTHER._replace(high_pass=(high_pass[0], high_pass[1]))
    mixer = desk.Desk(dice, constants["rooms"], is_produced, form)
    sounds = list(map(mixer.through, [first, *[desk.DRUMS, desk.BASS] * form.split, last], sounds))
    noisy = functools.partial(effects.add_noise, dice.key(), noises=constants["noises"], db=(-50, -20))
    sounds[-1] = when(dice.chance(_NOISY), noisy, sounds[-1])
    return Stems(mixer.mastered(_balanced(dice, sounds, is_sung, is_split, voice_db)), pitch * is_sung)


def _lead(
    dice: Dice,
    voice: Sound,
    pitch: Pitch,
    semitones: Float[Array, ""],
    is_layered: Bool[Array, ""],
    form: MixFormat,
) -> Sound:
    """As another singer, mostly with the formants back where they were before a change of speed by `semitones`."""

    def reshaped(voice: Sound) -> Sound:
        mid, back = voice.mean(0), dice.normal() - semitones * dice.uniform(0.4, 1)
        return voice + (effects.shift_formants(mid, form.rate, back) - mid)

    voice = when(dice.chance(0.25 + jnp.abs(semitones) / 7), reshaped, voice)
    return when(is_layered, lambda voice: voice_effects.layered(dice.key(), voice, pitch, form), voice)


def _accompanied(dice: Dice, lead: Sound, second: Sound, form: MixFormat) -> Sound:
    level = jnp.minimum(rms(lead) * dice.uniform(0.2, 0.6), rms(second))
    return lead + _placed(dice, with_rms(second.mean(0), level), 0.5, form)


def _balanced(
    dice: Dice, sounds: list[Sound], is_sung: Bool[Array, ""], is_split: Bool[Array, ""], voice_db: Range
) -> Float[Array, "stems channels samples"]:
    """The voice and the band's stems, which come at unit level, with the faders at random."""
    (low, high), count = voice_db, len(sounds) - 1
    faders = amplitude(dice.normal(0, 3.2, count)) * ~(is_split & dice.chance(_MUTED, count))
    band = jnp.stack(sounds[1:]) * faders[:, None, None]
    band *= ~(is_sung & dice.chance(_NO_BAND)) / rms(band.sum(0)).clip(0.1)
    balance = dice.normal(jnp.add(low, high) / 2 + 1, jnp.subtract(high, low) / 4.2).clip(low, high)
    return jnp.concatenate([(sounds[0] * (amplitude(balance) * is_sung))[None], band])


def _band(
    constants: Arrays, example: Arrays, gains: Any, form: MixFormat
) -> Float[Array, "stems channels samples"]:
    """The sum of each stem's tracks."""
    weights = jax.nn.one_hot(example["stem"], len(BAND), axis=0) if form.split else jnp.ones((1, form.tracks))
    tracks = tape.play(constants, example["band"], form.taken)
    return dot((weights * gains).T[..., None, None], tracks)


def _singing_level(voice: Sound, pitch: Pitch) -> Float[Array, ""]:
    """The RMS of the frames that have a pitch. Breaths and silence are not turned up far."""
    powers, count = jnp.mean(voice.reshape(len(voice), len(pitch), -1) ** 2, (0, 2)), jnp.sum(pitch > 0)
    sung = jnp.sqrt(jnp.sum(powers * (pitch > 0)) / count.clip(1)).clip(_SOFTEST / 4)
    return jnp.where(count > len(pitch) / 10, sung, rms(voice).clip(5 * _SOFTEST))


def _placed(dice: Dice, sound: Float[Array, " samples"], spread: float, form: MixFormat) -> Sound:
    channels = jnp.broadcast_to(sound, (form.channels, len(sound)))
    return effects.pan(dice.key(), channels, spread) if form.channels == 2 else channels
