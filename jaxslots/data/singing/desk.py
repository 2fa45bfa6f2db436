"""In the step: a mixing desk with a channel strip for each stem, and the medium that the mix ends up on."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from jaxslots.data.singing.mixtures import MixFormat
from jaxslots.dsp import effects, filters, fourier
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.effects import Range, Sound, rms, when, with_rms


class Strip(NamedTuple):
    """The ranges of a channel's knobs, and the odds that each of its effects is on."""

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


VOICE = Strip((50, 350), (700, 3000), (0, 13), (0.6, 1.2), 0.08, 0.8, 0.2, 0.75, (-22, -5), echo=0.25)
DRUMS = Strip((12, 45), (1500, 7000), (-9, 5), (0.2, 1.1), 0.04, 0.5, 0.15, 0.5, (-26, -10))
BASS = Strip((12, 90), (200, 900), (-16, 5), (0, 1), 0.03, 0.5, 0.2, 0.0, (0, 0))
OTHER = Strip((15, 170), (1000, 6000), (-4, 9), (0.6, 1.7), 0.12, 0.3, 0.22, 0.65, (-18, -2))


class Desk:
    """For one example. If that is not produced, its stems get only an equaliser, a place and the medium."""

    def __init__(
        self,
        dice: Dice,
        rooms: Complex[Array, "rooms channels bins"],
        is_produced: Bool[Array, ""],
        form: MixFormat,
    ) -> None:
        self._dice, self._rooms, self._is_produced, self._form = dice, rooms, is_produced, form
        self._hertz = filters.frequencies(form.samples, form.rate)
        is_plain = dice.chance(jnp.where(is_produced, 0.05, 0.45))  # As a recording at 16 kHz.
        edge = jnp.where(is_plain, 8000, dice.uniform(15_000, 24_000))
        edge = jnp.where(dice.chance(0.03), dice.uniform(3600, 12_000), edge)
        self._limit = filters.band_limit(dice.key(), self._hertz, (edge, edge))
        self._is_mono = dice.chance(jnp.where(is_plain, 0.85, 0.06))

    def through(self, strip: Strip, sound: Sound) -> Sound:
        """At the same RMS."""
        dice, hertz, level = Dice(self._dice.key()), self._hertz, rms(sound)

        def is_on(odds: float) -> Bool[Array, ""]:
            return self._is_produced & dice.chance(odds)

        def compressed(sound: Sound) -> Sound:
            return sound * effects.compression(dice.key(), sound, self._form.rate, (1.5, 6))

        sound = when(is_on(strip.compressed), compressed, sound)
        sound = when(
            is_on(strip.distorted), lambda sound: effects.distort(dice.key(), sound, (0.15, 2.5)), sound
        )
        if len(sound) == 2:
            sound = effects.pan(dice.key(), sound, strip.pan * dice.choice((0, 1, 1, 3)), strip.widths)
        spectra = fourier.rfft(sound)
        if strip.reverberant:
            wet = filters.room(dice.key(), self._rooms, strip.room_db) * is_on(strip.reverberant)
            wet += filters.echo(dice.key(), hertz) * is_on(strip.echo) if strip.echo else 0
            spectra += wet * (filters.high_pass(dice.key(), hertz, (60, 400)) * sum(spectra) / len(spectra))
        tone = filters.high_pass(dice.key(), hertz, strip.high_pass)
        tone *= filters.shelf(dice.key(), hertz, strip.shelf, strip.shelf_db)
        colour = filters.equalizer(dice.key(), hertz, dice.uniform(0, 3), knots=12)
        sound = fourier.irfft(
            spectra * (jnp.where(self._is_produced, tone, 1) * colour * self._limit), sound.shape[1]
        )
        return with_rms(jnp.where(self._is_mono, sum(sound) / len(sound), sound), level)

    def mastered(self, stems: Sound) -> Sound:
        """At times with a limiter on their sum."""

        def limited(stems: Sound) -> Sound:
            return stems * effects.compression(
                self._dice.key(), stems.sum(0), self._form.rate, (1.5, 10), (-2, 6)
            )

        return when(self._is_produced & self._dice.chance(0.5), limited, stems)
