"""In the step: the crops that `piano_crops` has chosen, as sound in a room, and as piano rolls."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxslots.data import tape
from jaxslots.data.piano.performance import USUAL_VELOCITY
from jaxslots.data.piano.piano_crops import DB_PER_VELOCITY, PianoFormat
from jaxslots.dsp import acoustics, effects, filters, sampler
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.effects import Curve
from jaxslots.inference.model import Arrays
from jaxslots.music import rolls

Events = Float[Array, "notes 4"]

_ROOM_SHARE, _SATURATED_SHARE, _NOISY_SHARE = 0.85, 0.06, 0.6
_NOMINAL_SECONDS = 0.4  # For how long a note counts towards a crop's nominal level.
_PRESS_SECONDS, _LIFT_SECONDS = 0.2, 0.1  # How far their triangles reach. Only a lift is heard at once.


@functools.cache
def tables(rate: int, samples: int) -> dict[str, np.ndarray]:
    """The rooms and noises that `play` takes among its constants."""
    rooms = [acoustics.distant_response] * 103 + [acoustics.random_response] * 153
    return acoustics.make_tables(rate, samples, rooms, 32)


def play(
    constants: Arrays, example: Arrays, key: Key[Array, ""] | None, form: PianoFormat, synthesised: float = 0
) -> Arrays:
    """The sound, from a piece of unit power, and its labels.

    With a key, the share `synthesised` are played again on the constants' "bank", and `tables` record them anew.
    """

    def played(name: str) -> Curve:
        sound = tape.play(constants, example[name], form.taken)[0] * example["gain"]
        return effects.change_speed(sound, example["semitones"], form.samples) if form.retuned else sound

    def rolled(notes: Events) -> list[Float[Array, "time keys"]]:
        group = jnp.zeros(len(notes), int)
        return [roll[0] for roll in rolls.on_device(notes, group, 1, form.frames, form.rate / form.hop)]

    sound, (onset, pedalled, velocity) = played("sound"), rolled(example["pedalled"])
    if key is not None:
        dice = Dice(key)
        if "bank" in constants:
            replayed = functools.partial(_replayed, constants["bank"], dice.key(), example["pedalled"], form)
            sound = effects.when(dice.chance(synthesised), replayed, sound)
        sound = _recorded(constants, dice.key(), sound, form.rate) if "rooms" in constants else sound
    return {
        "sound": sound,
        **({"canonical": played("canonical")} if form.paired else {}),
        "onset": onset,
        "pedalled": pedalled,
        "keys": rolled(example["keys"])[1],
        "velocity": velocity,
        "pedal": pedal_curves(example["presses"], jnp.arange(form.frames) * (form.hop / form.rate)),
        "known": example["known"],
        "nominal_db": _nominal_db(example["pedalled"], form.frames * form.hop / form.rate),
    }


def _replayed(
    bank: sampler.Bank, key: Key[Array, ""], events: Events, form: PianoFormat, sound: Curve
) -> Curve:
    """The notes on one of the bank's pianos, as loud as their sound; or that sound, if the piano lacks a key."""
    dice, (onset, offset, pitch, velocity), lead = Dice(key), events.T, form.lead / form.rate
    velocity = jnp.where(velocity > 0, velocity, USUAL_VELOCITY) * (pitch >= rolls.LOWEST)
    notes = sampler.Notes(
        onset + lead, offset + lead, pitch.astype(int), velocity, jnp.zeros(len(events), int)
    )
    parts = sampler.Parts(*jnp.zeros((2, 1), int))
    timbre = sampler.draw_timbre(dice.key(), bank, parts, 1)
    timbre = timbre._replace(patch=dice.choice(np.arange(len(bank.zones)))[None])
    stems, is_heard = sampler.play(bank, notes, parts, timbre, stems=1, samples=len(sound), rate=form.rate)
    is_whole = (is_heard | (velocity == 0)).all()
    return jnp.where(is_whole, effects.with_rms(stems[0, 0], effects.rms(sound)), sound)


def _recorded(constants: Arrays, key: Key[Array, ""], sound: Curve, rate: int) -> Curve:
    """At the same level, with an equaliser, a room, noise and at times saturation. Its end rings into its lead."""
    dice = Dice(key)
    tone = filters.equalizer(
        dice.key(), filters.frequencies(len(sound), rate), dice.uniform(0, 4), 40, tilt=0
    )
    room = jnp.where(dice.chance(_ROOM_SHARE), filters.room(dice.key(), constants["rooms"]), 1)
    saturated = functools.partial(effects.distort, dice.key(), drives=(0.25, 0.25))
    wet = effects.when(dice.chance(_SATURATED_SHARE), saturated, filters.apply(sound, tone * room))
    wet, level = effects.with_rms(wet, effects.rms(sound)), dice.chance(_NOISY_SHARE)
    return effects.add_noise(dice.key(), wet, constants["noises"], (-65, -20), level)


def pedal_curves(presses: Events, times: Float[Array, " time"]) -> Float[Array, "time curves"]:
    """PEDAL_CURVES at these times: a triangle at each press, one at each lift, and 1 while the pedal is down."""
    since, until = times[:, None] - presses[:, 0], presses[:, 1] - times[:, None]
    curves = 1 - abs(since) / _PRESS_SECONDS, 1 - abs(until) / _LIFT_SECONDS, (since >= 0) & (until > 0)
    return jnp.stack([curve.max(1) for curve in curves], 1).clip(0)


def _nominal_db(notes: Events, seconds: float) -> Float[Array, ""]:
    """The crop's level by its notes' velocities alone, where a held note of velocity 127 would be 0 dB."""
    onset, _, _, velocity = notes.T
    counted = (jnp.minimum(onset + _NOMINAL_SECONDS, seconds) - onset.clip(0)).clip(0)
    return 10 * jnp.log10((counted * (velocity / 127) ** (DB_PER_VELOCITY / 10)).sum() / seconds + 1e-6)
