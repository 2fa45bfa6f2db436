"""In the step: the crops that `mixtures` has chosen, mixed and mastered as a record might be."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from jaxslots.data import tape
from jaxslots.data.singing import voice_effects
from jaxslots.data.singing.mixtures import BAND, MixFormat
from jaxslots.data.singing.voice_effects import Pitch
from jaxslots.data.songs.song import PITCH_HOP
from jaxslots.dsp import acoustics, effects, filters, fourier
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.effects import Curve, Range, Sound, amplitude, rms, when, with_rms

Arrays = Mapping[str, Any]

_ROOMS, _NOISES = 48, 16
# The shares of examples in which something is so.
_NO_VOICE, _NO_BAND, _SECOND_VOICE, _SOLOIST, _SOLOIST_WITH_NO_VOICE = 0.1, 0.015, 0.12, 0.07, 0.6
_SOFTEST = 0.012  # The RMS of a stored stem, under which it is turned up no further.


class Stems(NamedTuple):
    """An example as a loss takes it. The voice comes first, and the stems sum to the mixture."""

    sounds: Float[Array, "stems channels samples"]
    pitch: Pitch


class _Strip(NamedTuple):
    """A channel of the mixing desk: the ranges of its knobs, and the odds that each effect is on."""

    high_pass: Range
    shelf: Range
    shelf_db: Range
    widths: Range
    pan: float
    compressed: float
    distorted: float
    reverberant: float
    room_db: Range
    echo: float = 0.0
    muted: float = 0.0


_VOICE = _Strip((50, 350), (700, 3000), (0, 13), (0.6, 1.2), 0.08, 0.8, 0.2, 0.75, (-22, -5), echo=0.25)
_DRUMS = _Strip((12, 45), (1500, 7000), (-9, 5), (0.2, 1.1), 0.04, 0.5, 0.15, 0.5, (-26, -10), muted=0.04)
_BASS = _Strip((12, 90), (200, 900), (-16, 5), (0, 1), 0.03, 0.5, 0.2, 0.0, (0, 0), muted=0.04)
_OTHER = _Strip((15, 170), (1000, 6000), (-4, 9), (0.6, 1.7), 0.12, 0.3, 0.22, 0.65, (-18, -2), muted=0.03)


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
    dice, voices = Dice(key), tape.play(constants, example["voices"], form.taken)
    (semitones, second_semitones, band_semitones), is_dry = example["semitones"], example["is_dry"]
    is_produced, is_sung = dice.chance(produced), ~dice.chance(_NO_VOICE)
    tuning = dice.uniform(0.5, 1.3).clip(None, 1) * (is_produced & is_dry & dice.chance(0.45))
    voice, pitch = voice_effects.transposed(voices[0], example["pitch"][0], semitones, tuning, form)
    gains = amplitude(dice.normal(0, 4, form.tracks) + 8 * dice.chance(0.05, form.tracks))
    band = list(
        effects.change_speed(
            _band(constants, example, gains / gains.max(), form), band_semitones, form.samples
        )
    )
    strips = [_VOICE, *([_DRUMS, _BASS] * form.split), _OTHER]
    if produced:
        noise = dice.choice(constants["noises"])

        def other_singer() -> tuple[Curve, Pitch]:
            return voice_effects.transposed(
                voices[1].mean(0), example["pitch"][1], second_semitones, tuning, form
            )

        def reshaped(voice: Sound) -> Sound:
            """A change of speed has moved the formants."""
            mid, back = voice.mean(0), dice.normal() - semitones * dice.uniform(0.4, 1)
            return voice + (effects.shift_formants(mid, form.rate, back) - mid)

        def accompanied(voice: Sound) -> Sound:
            second, _ = other_singer()
            level = jnp.minimum(rms(voice) * dice.uniform(0.2, 0.6), rms(second))
            return voice + _placed(dice, with_rms(second, level), 0.5, form)

        def with_soloist(stem: Sound) -> Sound:
            solo = voice_effects.soloist(dice.key(), *other_singer(), noise, form)
            level = rms(stem) * amplitude(dice.normal(jnp.where(is_sung, -1, 4), 5))
            return stem + _placed(dice, with_rms(solo, level), 0.3, form)

        voice = when(dice.chance(0.25 + jnp.abs(semitones) / 7), reshaped, voice)
        layered = functools.partial(voice_effects.layered, dice.key(), pitch=pitch, form=form)
        voice = when(dice.chance(_SECOND_VOICE), accompanied, when(is_produced & is_dry, layered, voice))
        band[-1] = when(
            dice.chance(jnp.where(is_sung, _SOLOIST, _SOLOIST_WITH_NO_VOICE)), with_soloist, band[-1]
        )

    sounds = [voice / _singing_level(voice, pitch), *(stem / rms(stem).clip(_SOFTEST) for stem in band)]
    if produced:
        # A produced voice is bright already, and a whole backing has its bass in it.
        strips[0] = _VOICE._replace(shelf_db=np.array(_VOICE.shelf_db) - jnp.where(is_dry, 0, 6.5))
        strips[-1] = _OTHER._replace(
            high_pass=jnp.where(example["is_split"] & form.split, np.array(_OTHER.high_pass), 15)
        )
        limit, is_mono = _medium(dice, is_produced, form)
        desk = functools.partial(_through_strip, constants, is_produced, limit, is_mono, form)
        sounds = [desk(dice.key(), sound, strip) for sound, strip in zip(sounds, strips, strict=True)]

    mutes = dice.chance(
        np.array([strip.muted for strip in strips[1:]]) * (form.split & example["is_split"]), len(band)
    )
    band = jnp.stack(sounds[1:]) * (amplitude(dice.normal(0, 3.2, len(band))) * ~mutes)[:, None, None]
    band *= ~(is_sung & dice.chance(_NO_BAND)) / rms(band.sum(0)).clip(0.1)
    if produced:
        noisy = functools.partial(
            effects.add_noise, dice.key(), noises=constants["noises"], db=(-50, -20), level=1.0
        )
        band = when(dice.chance(0.08), lambda band: band.at[-1].set(noisy(band[-1])), band)
    low, high = voice_db
    balance = dice.normal(jnp.add(low, high) / 2 + 1, jnp.subtract(high, low) / 4.2).clip(low, high)
    stems = jnp.concatenate([(sounds[0] * (amplitude(balance) * is_sung))[None], band])
    if produced:
        stems = when(
            is_produced & dice.chance(0.5), functools.partial(_limited, dice.key(), form.rate), stems
        )
    return Stems(stems, pitch * is_sung)


def _limited(key: Key[Array, ""], rate: int, stems: Sound) -> Sound:
    return stems * effects.compression(key, stems.sum(0), rate, (1.5, 10), threshold_db=(-2, 6))


def _band(
    constants: Arrays, example: Arrays, gains: Any, form: MixFormat
) -> Float[Array, "stems channels samples"]:
    """The sum of each stem's tracks."""
    weights = jax.nn.one_hot(example["stem"], len(BAND), axis=0) if form.split else jnp.ones((1, form.tracks))
    tracks = tape.play(constants, example["band"], form.taken)
    return jnp.asarray(sum(map(jnp.multiply, (weights * gains).T[..., None, None], tracks)))


def _singing_level(voice: Sound, pitch: Pitch) -> Float[Array, ""]:
    """The RMS of the frames that have a pitch. Breaths and silence are not turned up far."""
    powers, count = jnp.mean(voice.reshape(len(voice), len(pitch), -1) ** 2, (0, 2)), jnp.sum(pitch > 0)
    sung = jnp.sqrt(jnp.sum(powers * (pitch > 0)) / count.clip(1)).clip(_SOFTEST / 4)
    return jnp.where(count > len(pitch) / 10, sung, rms(voice).clip(5 * _SOFTEST))


def _placed(dice: Dice, sound: Float[Array, " samples"], spread: float, form: MixFormat) -> Sound:
    return (
        effects.pan(dice.key(), jnp.broadcast_to(sound, (2, len(sound))), spread)
        if form.channels == 2
        else sound[None]
    )


def _medium(
    dice: Dice, is_produced: Bool[Array, ""], form: MixFormat
) -> tuple[filters.Gains, Bool[Array, ""]]:
    """The band that the record is limited to, and whether it is mono."""
    is_plain = dice.chance(jnp.where(is_produced, 0.05, 0.45))
    edge = jnp.where(is_plain, 8000, dice.uniform(15_000, 24_000))
    edge = jnp.where(dice.chance(0.03), dice.uniform(3600, 12_000), edge)
    hertz = filters.frequencies(form.samples, form.rate)
    return filters.band_limit(dice.key(), hertz, (edge, edge)), dice.chance(jnp.where(is_plain, 0.85, 0.06))


def _through_strip(
    constants: Arrays,
    is_produced: Bool[Array, ""],
    limit: filters.Gains,
    is_mono: Bool[Array, ""],
    form: MixFormat,
    key: Key[Array, ""],
    sound: Sound,
    strip: _Strip,
) -> Sound:
    """At the same RMS. A sound that is not produced gets only an equaliser and the medium."""
    dice, level, hertz = Dice(key), rms(sound), filters.frequencies(form.samples, form.rate)

    def is_on(odds: float) -> Bool[Array, ""]:
        return is_produced & dice.chance(odds)

    def compressed(sound: Sound) -> Sound:
        return sound * effects.compression(dice.key(), sound, form.rate, (1.5, 6))

    sound = when(is_on(strip.compressed), compressed, sound)
    sound = when(is_on(strip.distorted), lambda sound: effects.distort(dice.key(), sound, (0.15, 2.5)), sound)
    if form.channels == 2:
        sound = effects.pan(dice.key(), sound, strip.pan * dice.choice((0, 1, 1, 3)), strip.widths)
    spectra = fourier.rfft(sound)
    if strip.reverberant:
        wet = filters.room(dice.key(), constants["rooms"], strip.room_db) * is_on(strip.reverberant)
        wet += filters.echo(dice.key(), hertz) * is_on(strip.echo) if strip.echo else 0
        spectra += wet * (filters.high_pass(dice.key(), hertz, (60, 400)) * sum(spectra) / len(spectra))
    tone = filters.high_pass(dice.key(), hertz, strip.high_pass) * filters.shelf(
        dice.key(), hertz, strip.shelf, strip.shelf_db
    )
    tone = jnp.where(is_produced, tone, 1) * filters.equalizer(
        dice.key(), hertz, dice.uniform(0, 3), knots=12
    )
    sound = fourier.irfft(spectra * (tone * limit), form.samples)
    return with_rms(jnp.where(is_mono, sum(sound) / len(sound), sound), level)
