"""In the step: a dry amateur as a lead singer on a record, or as the model for a wind or string soloist."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxslots.data.singing.mixtures import MixFormat
from jaxslots.data.songs.song import PITCH_HOP
from jaxslots.dsp import effects, filters
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.effects import Curve, Sound, ramp, rms, with_rms
from jaxslots.music.names import pitch_hertz

Pitch = Float[Array, " frames"]  # MIDI numbers, and 0 where there is none.

_HARMONY_SEMITONES = (3, 4, 5, 7, -3, -4, -5, -8, -12, 12)
_NOTE_SECONDS = 0.14  # A pitch that is averaged over so long is near the key that was meant.


def transposed(
    voice: Sound, pitch: Pitch, semitones: Float[Array, ""], tuning: Float[Array, ""], form: MixFormat
) -> tuple[Sound, Pitch]:
    """By a change of speed, which also pulls the pitch to the nearest key by the share `tuning`.

    The pitch comes at PITCH_HOP, and goes at the format's hop.
    """
    shifts = semitones + tuning * (_keys(pitch, form.rate / PITCH_HOP) - pitch).clip(-0.8, 0.8) * (pitch > 0)
    lengths = PITCH_HOP * jnp.exp2(-shifts / 12)
    frames = jnp.interp(
        jnp.arange(0, form.samples + 1, form.hop), lengths.cumsum() - lengths, jnp.arange(len(pitch))
    )
    labels = ((pitch + shifts) * (pitch > 0))[jnp.round(frames[:-1]).astype(int)]
    return effects.resample(voice, ramp(frames * PITCH_HOP, form.hop)[: form.samples]), labels


def layered(key: Key[Array, ""], voice: Sound, pitch: Pitch, form: MixFormat) -> Sound:
    """With some of: rasp or a scream, a double on each side, and a harmony."""
    dice, lead, sides = Dice(key), voice.mean(0), effects.SIDES if form.channels == 2 else 0

    def raspy(voice: Sound) -> Sound:
        """A strained voice has subharmonics, and noise that follows its harmonics. Both are modulations."""
        hop, is_scream = form.hop // 8, dice.chance(0.3)
        flutter = ramp(dice.normal(0, 1, form.samples // hop), hop) * jnp.where(
            is_scream, dice.uniform(0.5, 3), dice.uniform(0, 0.35)
        )
        return with_rms(
            voice * (1 + flutter + dice.uniform(0, 0.7) ** 2 * jnp.sin(_phase(pitch - 12, form))), rms(voice)
        )

    def doubled(voice: Sound) -> Sound:
        first, second = (effects.double(dice.key(), lead, form.rate) for _ in range(2))
        # At times the doubles are all there is, one in each loudspeaker.
        level, width = dice.uniform(0.08, 0.4), dice.uniform(0, 1.2)
        level, width, own = jnp.where(
            dice.chance(0.15), np.array([0.6, 1, 0.15]), jnp.stack([level, width, 1])
        )
        return own * voice + level * (first + second + sides * width * (first - second))

    def harmonised(voice: Sound) -> Sound:
        harmony = effects.shift_pitch(
            lead, form.rate, dice.choice(_HARMONY_SEMITONES), dice.uniform(0.08, 0.16)
        )
        return voice + harmony * (dice.uniform(0.25, 0.75) * (1 + sides * dice.uniform(-1, 1)))

    for odds, effect in ((0.28, raspy), (0.4, doubled), (0.22, harmonised)):
        voice = effects.when(dice.chance(odds), effect, voice)
    return voice


def soloist(key: Key[Array, ""], voice: Curve, pitch: Pitch, noise: Curve, form: MixFormat) -> Curve:
    """An instrument that follows the pitch and the loudness of a voice, at an arbitrary level.

    A SoundFont plays separate notes, so a network that knows only those takes every legato line for a voice. This one
    has a singer's phrasing, and differs from a voice as a saxophone does: its resonances stay where they are.
    """
    dice, frames, frame_rate = Dice(key), jnp.arange(len(pitch)), form.rate / form.hop
    loudness = (voice.reshape(len(pitch), -1).std(1) + 1e-9) ** dice.uniform(0.2, 1) * (pitch > 0)
    is_near = jnp.abs(frames - frames[:, None]) < dice.uniform(0.5, 8)
    closed = jnp.where(is_near, jnp.where(is_near, loudness, 0).max(1), jnp.inf).min(1)  # It joins syllables.
    loudness = ramp(closed / (closed.max() + 1e-12), form.hop)

    # A player holds each key more steadily than a singer, and may add a regular vibrato.
    sung = pitch[jax.lax.cummax(jnp.where(pitch > 0, frames, jnp.argmax(pitch > 0)))]
    keys, vibrato = _keys(sung, frame_rate), jnp.sin(2 * np.pi * dice.uniform(4.5, 7) / frame_rate * frames)
    melody = keys + dice.uniform(0.05, 0.9) ** 2 * (sung - keys)
    melody += dice.uniform(-0.2, 0.35) * dice.chance(0.5) * vibrato
    melody = (melody + dice.choice((-5, 0, 0, 0, 3, 5, 7, 12))).clip(36, 96)

    # `count` harmonics, each `ratio` times the one before, in closed form (Moorer, 1976). A louder note is brighter.
    phase = _phase(melody, form)
    count = 2 * jnp.ceil(min(0.48 * form.rate, 12_000) / pitch_hertz(melody.max()) / 2 - 1).clip(1)
    nepers = -ramp(pitch_hertz(melody), form.hop) / (dice.log_uniform(500, 4000) * (0.3 + loudness))
    ratio, last, sine, cosine = jnp.exp(nepers), jnp.exp(nepers * count), jnp.sin(phase), jnp.cos(phase)
    head, tail = sine - last * jnp.sin((count + 1) * phase), last * ratio * jnp.sin(count * phase)
    tone, mirrored = ((tail + sign * head) / (1 + ratio**2 - 2 * sign * ratio * cosine) for sign in (1, -1))
    tone -= dice.chance(0.25) * dice.uniform(0.5, 0.95) * mirrored  # A clarinet's even harmonics are weak.
    sound = (tone * jnp.sqrt(1 - ratio**2) + noise * dice.log_uniform(0.002, 0.06)) * loudness
    hertz = filters.frequencies(form.samples, form.rate)
    body = filters.equalizer(dice.key(), hertz, dice.uniform(2, 6), knots=24)
    return filters.apply(sound, body * filters.high_pass(dice.key(), hertz, (20, 700)))


def _keys(pitch: Pitch, frame_rate: float) -> Pitch:
    window = np.ones(min(round(_NOTE_SECONDS * frame_rate), len(pitch)), np.float32)
    total, count = (
        jnp.convolve(its, window, "same", precision="highest") for its in (pitch, jnp.sign(pitch))
    )
    return jnp.round(total / count.clip(1))


def _phase(pitch: Pitch, form: MixFormat) -> Curve:
    """In radians, for each sample. The frequency glides from frame to frame."""
    turns, part = pitch_hertz(pitch)[:, None] * (form.hop / form.rate), jnp.arange(form.hop) / form.hop
    glide = jnp.diff(turns, axis=0, append=turns[-1:]) / 2
    within = (jnp.cumsum(turns + glide, 0) - turns - glide) % 1 + (turns + glide * part) * part
    return 2 * np.pi * (within - jnp.floor(within)).ravel()
