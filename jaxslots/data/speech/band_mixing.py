"""In the step: the speaker networks' examples. They are mixed and augmented as band powers, which needs no FFT."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jaxslots.data import tape
from jaxslots.data.pipeline import Arrays
from jaxslots.data.speech import band_effects as effects
from jaxslots.data.speech.band_effects import Noises, Powers, gain
from jaxslots.data.speech.bands import FRAMES, HERTZ
from jaxslots.devices.batchwise import map_rows
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.effects import when
from jaxslots.dsp.stereo import dot

Voices = Float[Array, "voices frames bands"]
Made = dict[str, Array]

# In bands. Each makes another speaker of a voice, 9% higher or lower than the next.
SHIFTS = (0, -2, 2, -4, 4)
LENGTHS = {"embedder": 192, "denoiser": 96, "detector": 384}  # In frames: 3 s, 1.5 s and 6 s.
VOICES, _TEMPI = 3, (0.8, 1.25)  # The networks share an example's voices.
CROP, FULL_SCALE = round(max(LENGTHS.values()) * _TEMPI[1]) * len(HERTZ), 2048  # No frame has such power.

_LEVEL_DB = 5.0
_AUDIBLE, _PAUSE_STEPS = 0.01, 8  # A turn lasts while a voice has this power, and through shorter pauses.
# The shares of examples in which something is so.
_HANDING_OVER, _SAME_CHANNEL, _BRIEF, _LEAKING, _FAINT_NOISE, _BURSTS = 0.5, 0.5, 0.3, 0.25, 0.6, 0.35
_TWO_VOICES, _PAUSING, _NO_VOICE, _NOISY, _NOISY_TALK = 0.4, 0.25, 0.06, 0.65, 0.9


def arrays(resident: bool) -> Arrays:
    crop, dtype = tape.crop_shape(1, CROP, resident)
    return {"voices": ((VOICES, *crop), dtype), "speaker": ((VOICES,), np.int32)}


def mix(
    constants: Mapping[str, Any], example: Mapping[str, Any], key: Key[Array, ""], networks: Sequence[str]
) -> Made:
    """What each of `networks`, among those of LENGTHS, learns from."""
    dice, noises, made = Dice(key), constants["noises"], Made()

    def voice(key: Key[Array, ""], crop: Array, speaker: Array) -> Powers:
        dice, roots = Dice(key), tape.play(constants, crop, CROP).reshape(-1, len(HERTZ))
        times = (dice.uniform(*_TEMPI) * jnp.arange(max(LENGTHS[name] for name in networks))).astype(int)
        powers = effects.shifted(FULL_SCALE * roots[times] ** 8, jnp.array(SHIFTS)[speaker % len(SHIFTS)])
        return effects.animated(dice, powers) * gain(dice, -_LEVEL_DB, _LEVEL_DB)

    voices = map_rows(voice, jax.random.split(dice.key(), VOICES), example["voices"], example["speaker"])
    if "embedder" in networks:
        made |= _turns(Dice(dice.key()), voices[:, : LENGTHS["embedder"]], example["speaker"], noises)
    if "denoiser" in networks:
        made |= _noisy(Dice(dice.key()), voices[:, : LENGTHS["denoiser"]], noises)
    if "detector" in networks:
        made |= _talk(Dice(dice.key()), voices, noises)
    return made


def _turns(dice: Dice, voices: Voices, speakers: Int[Array, " voices"], noises: Noises) -> Made:
    """One voice, or two in turn, as a separator might give them; each step's voice; and how audible it is, to 1."""
    frames, microphone = voices.shape[1], effects.microphone(dice)
    time, hands_over = np.arange(frames)[:, None], dice.chance(_HANDING_OVER)
    change = jnp.where(hands_over, dice.uniform(frames / 6, frames * 5 / 6), 2 * frames)
    second = voices[1] * jnp.where(dice.chance(_SAME_CHANNEL), microphone, effects.microphone(dice))
    turns = jnp.where(time < change, voices[0] * microphone * (time < change - dice.uniform(-12, 24)), second)
    turns *= ~(dice.chance(_BRIEF) & _within(time, dice.uniform(0, frames), dice.uniform(16, 48)))
    power = turns.reshape(frames // FRAMES, -1).sum(1)

    def leaky(turns: Powers) -> Powers:
        """Some of another voice comes in, and some of this one goes."""
        other = voices[2] * gain(dice, -22, -6)
        return turns * effects.patches(dice, frames, 3.0) + other * effects.patches(dice, frames, 5.0)

    turns = when(dice.chance(_LEAKING), leaky, effects.in_room(dice, turns, noises))
    turns = effects.with_noise(dice, turns, noises, _FAINT_NOISE, (-40, -12))
    turns = effects.with_bursts(dice, turns, noises, _BURSTS, (-15, 10))
    return {
        "turns": effects.coded(dice, turns, noises) * effects.line(dice),
        "speaker": jnp.where(time[FRAMES // 2 :: FRAMES, 0] < change, speakers[0], speakers[1]),
        "speaking": power / (power + 0.03 * power.mean() + 1e-20),
    }


def _noisy(dice: Dice, voices: Voices, noises: Noises) -> Made:
    """Speech and noise, which are to be added and told apart."""
    frames, line, has_voice = voices.shape[1], effects.line(dice), ~dice.chance(_NO_VOICE)
    pause = _within(np.arange(frames)[:, None], dice.uniform(-frames / 2, frames), frames * 2 / 3)
    speech = (voices[0] + voices[1] * dice.chance(_TWO_VOICES)) * ~(pause & dice.chance(_PAUSING))
    speech = effects.in_room(dice, speech * effects.microphone(dice), noises)
    odds = jnp.where(has_voice, (_NOISY - _NO_VOICE) / (1 - _NO_VOICE), 1)
    noise = effects.with_noise(dice, jnp.zeros_like(speech), noises, odds, (-25, 3))
    noise = effects.with_bursts(dice, noise, noises, _BURSTS, (-10, 15))
    return {"speech": speech * line * has_voice, "noise": noise * line}


def _talk(dice: Dice, voices: Voices, noises: Noises) -> Made:
    """Up to three turns, from a word to the whole example, which may overlap; and the steps that are in one."""
    steps = voices.shape[1] // FRAMES
    time, lengths = np.arange(steps), dice.log_uniform(4, 3 * steps, VOICES, 1)
    starts = dice.uniform(-lengths / 2, steps - lengths.clip(None, steps) / 2, VOICES, 1)
    in_turn = _within(time, starts, lengths) & (dice.uniform() > np.array([[0.1], [0.45], [0.8]]))
    is_heard = in_turn & (voices.reshape(VOICES, steps, -1).sum(2) > FRAMES * _AUDIBLE)
    last = jax.lax.cummax(jnp.where(is_heard, time, -steps), 1)
    following = jax.lax.cummin(jnp.where(is_heard, time, 2 * steps), 1, reverse=True)
    gains = (in_turn * gain(dice, -8, 0, VOICES, 1)).repeat(FRAMES, 1)[..., None]
    talk = effects.in_room(dice, dot(voices, gains), noises)
    talk = effects.with_noise(dice, talk, noises, _NOISY_TALK, (-50, -5))
    talk = effects.with_bursts(dice, talk, noises, 1.5 * _BURSTS, (-15, 20)) * effects.microphone(dice)
    return {
        "talk": effects.coded(dice, talk, noises) * effects.line(dice),
        "talking": (following - last <= _PAUSE_STEPS).any(0).astype(np.float32),
    }


def _within(time: np.ndarray, start: Array, length: Array | float) -> Array:
    return (start <= time) & (time < start + length)
