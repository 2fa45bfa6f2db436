"""A sampler on the device: it plays note events from a bank of recorded notes.

Each function takes one example. A note is cut into grains, one for each block of the output in which it sounds, and a
loop takes the grains in turns. So the work goes by what is played, and there is no limit on polyphony. The loop's
length depends on the notes: in a step on several devices, call `play` inside `batchwise`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Int16, Key

from jaxslots.devices import platform
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.effects import SIDES, amplitude

BLOCK = 256  # Samples, for which a note's speed is constant and its gain is a line.
LAYERS = 4  # Equal ranges of velocity.
ROW = 128  # A TPU fetches whole rows of this many samples quickly, and single samples slowly.
FASTEST = 4  # The bank's samples for each of the output. It has twice the rate, so this is an octave up.
HIGHEST_SEMITONES = 9  # By which a sample is raised for a key, which leaves room for the wheel.
SETTLES_SECONDS = 0.15  # Ornaments leave the pitch alone at this age, at which a note gets its label.

_RELEASE_NEPERS = 5.0  # By which a note has fallen when it is dropped.
_SEMITONE = np.log(2) / 12
_SLIDE_SECONDS, _SWELL_SECONDS, _RISE_SECONDS = 0.035, 0.25, 0.25

PerNote = Float[Array, " notes"]
PerSample = Float[Array, " sounds"]


class Bank(NamedTuple):
    """What the devices hold. `SampleBank.on_device` makes it. A patch is one instrument's or one kit's samples."""

    pcm: Int16[Array, "rows 128"]  # Each sample starts with a 0, and runs on for a grain past its length.
    rate: Float[Array, ""]
    row: PerSample  # In which it starts.
    length: PerSample
    loop: PerSample  # The length of its end that repeats, or 0.
    decay: PerSample  # Nepers a second, from the start of the loop.
    life: PerSample  # The seconds for which it can be heard.
    release: PerSample  # The seconds in which it falls by a neper, once it is let go.
    pitch: PerSample
    gain: PerSample  # At velocity 127.
    zones: Int[Array, "patches layers 128"]  # The sample of each key, or -1.
    is_kit: Bool[Array, " patches"]
    is_recorded: Bool[Array, " patches"]  # And not from a SoundFont.
    # Of each program, equally likely; or -1. Drum kit k is program 128 + k.
    patches: Int[Array, "256 choices"]


class Notes(NamedTuple):
    """Times are in seconds, and a note may start before 0. A row of velocity 0 is empty."""

    onset: PerNote
    release: PerNote  # When neither the key nor the pedal holds it any longer.
    key: Int[Array, " notes"]
    velocity: PerNote
    part: Int[Array, " notes"]
    vibrato: ArrayLike = 0.0  # In semitones, as are the next two.
    slide: ArrayLike = 0.0  # The note starts this much higher.
    rise: ArrayLike = 0.0  # It is bent up by this much, once it has settled.
    db: ArrayLike = 0.0
    cents: ArrayLike = 0.0


class Parts(NamedTuple):
    """As MIDI's channels. A curve has a value for each BLOCK, or is one number for all."""

    program: Int[Array, " parts"]
    stem: Int[Array, " parts"]
    bend: ArrayLike = 0.0  # [parts, blocks], in semitones.
    volume: ArrayLike = 1.0  # [parts, blocks], as a factor.


class Timbre(NamedTuple):
    """How each part sounds. A field is [parts] or one number. The defaults play a patch as General MIDI would."""

    patch: Int[Array, " parts"]
    shift: ArrayLike = 0  # A key takes the sample of the key so much higher. A kit is tuned by it.
    cents: ArrayLike = 0.0
    dynamics: ArrayLike = 2.0  # The power of the velocity that gives the amplitude.
    touch: ArrayLike = 0.0  # Added to the velocity that chooses the layer.
    release: ArrayLike = 1.0  # A factor on the samples' own.
    vibrato_hertz: ArrayLike = 5.5
    pan: ArrayLike = 0.0  # From -1, which is left, to 1.
    width: ArrayLike = 0.0  # The pan of a key three octaves over middle C, against the part's.


def draw_timbre(key: Key[Array, ""], bank: Bank, parts: Parts, stems: int) -> Timbre:
    """A sound for each stem, which its parts share. The band has one tuning, and each player is a little off it."""
    dice = Dice(key)
    tuning = dice.normal(0, 18) * dice.chance(0.5)
    choice = dice.uniform(0, bank.patches.shape[1], stems).astype(int).clip(0, bank.patches.shape[1] - 1)
    drawn = Timbre(
        patch=choice,
        shift=jnp.floor(dice.uniform(-3, 4, stems)).astype(int) * dice.chance(0.6, stems),
        cents=dice.normal(tuning, 4, stems).clip(-40, 40),
        dynamics=dice.uniform(1.6, 2.1, stems),
        touch=dice.normal(0, 12, stems),
        release=dice.log_uniform(0.6, 1.4, stems),
        vibrato_hertz=dice.uniform(4.5, 7, stems),
        pan=dice.normal(0, 0.35, stems),
        width=dice.normal(0, 0.3, stems),
    )
    timbre = jax.tree.map(lambda values: values[parts.stem], drawn)
    return timbre._replace(patch=jnp.asarray(bank.patches)[parts.program, timbre.patch])


class _Voice(NamedTuple):
    """All that a grain needs of its note. They are floats, so that one lookup fetches them."""

    offset: Array  # Its grain's number, less that grain's block.
    part: Array
    stem: Array
    onset: Array
    release: Array
    end: Array
    lead: Array  # What the wheel had gained by the onset.
    speed: Array  # The bank's samples a second.
    gain: Array
    damping: Array
    vibrato: Array
    radians: Array  # Of the vibrato, a second.
    slide: Array
    rise: Array
    pan: Array
    row: Array
    length: Array
    loop: Array
    decay: Array


def play(
    bank: Bank,
    notes: Notes,
    parts: Parts,
    timbre: Timbre,
    *,
    stems: int,
    samples: int,
    rate: int,
    channels: int = 1,
) -> tuple[Float[Array, "stems channels samples"], Bool[Array, " notes"]]:
    """The stems, and which of the notes the bank has a sound for. Only those should be labelled."""
    bank, notes, parts, timbre = jax.tree.map(jnp.asarray, (bank, notes, parts, timbre))
    blocks, seconds, is_cpu = -(-samples // BLOCK), BLOCK / rate, platform.target() == "cpu"
    bend, volume = (jnp.broadcast_to(its, (len(parts.program), blocks)) for its in (parts.bend, parts.volume))
    # The seconds of a sample by which the wheel has put each part ahead, at each block's two ends.
    gained = jnp.expm1(bend * _SEMITONE) * seconds
    leads = jnp.cumsum(gained, 1)
    curves = jnp.stack(
        [leads - gained, leads, jnp.concatenate([volume[:, :1], volume[:, :-1]], 1), volume], -1
    )

    voices, is_heard = _voices(bank, notes, parts, timbre, bend, seconds)
    first = jnp.floor(notes.onset / seconds).clip(0, blocks - 1).astype(int)
    counts = (jnp.ceil(voices.end / seconds).clip(0, blocks).astype(int) - first).clip(0)
    counts *= is_heard & (notes.onset < blocks * seconds)
    ends, at = jnp.cumsum(counts), (notes.part, first)
    lead = leads[at] - gained[at] * (1 - (notes.onset / seconds - first).clip(0))
    table = jnp.stack(jnp.broadcast_arrays(*voices._replace(offset=ends - counts - first, lead=lead)), 1)
    size = 128 if is_cpu else 1024  # The grains of a turn.

    def turn(number: Array, sound: Float[Array, "rows channels*block"]) -> Array:
        grain = number * size + jnp.arange(size)
        note = jnp.searchsorted(ends, grain, "right", method="scan_unrolled" if is_cpu else "compare_all")
        voice = _Voice(*table.at[note].get(mode="clip").T)
        block = (grain - voice.offset.astype(int)).clip(0, blocks - 1)
        grains = _grains(bank, voice, block * seconds, seconds, curves[voice.part.astype(int), block])
        if channels == 2:
            sides = np.sqrt(2) * jnp.cos(np.pi / 4 * (1 + SIDES * voice.pan))
            grains = jnp.concatenate([side[:, None] * grains for side in sides], 1)
        row = jnp.where(grain < ends[-1], voice.stem.astype(int) * blocks + block, len(sound))
        if is_cpu:
            return sound.at[row].add(grains, mode="drop")
        # An accelerator's scatter either takes one row after another, or adds in no fixed order.
        return sound + jnp.matmul(jax.nn.one_hot(row, len(sound), axis=0), grains, precision="highest")

    sound = jax.lax.fori_loop(0, -(-ends[-1] // size), turn, jnp.zeros((stems * blocks, channels * BLOCK)))
    sound = sound.reshape(stems, blocks, channels, BLOCK).swapaxes(1, 2)
    return sound.reshape(stems, channels, -1)[..., :samples], is_heard


def _voices(
    bank: Bank, notes: Notes, parts: Parts, timbre: Timbre, bend: Float[Array, "parts blocks"], seconds: float
) -> tuple[_Voice, Bool[Array, " notes"]]:
    """Chooses each note's sample, for the pitch that the wheel gives it. `play` adds `offset` and `lead`."""
    its = jax.tree.map(lambda values: values[notes.part] if values.ndim else values, timbre)
    is_kit, layer = bank.is_kit[its.patch], ((notes.velocity + its.touch) * (LAYERS / 128)).astype(int)
    settled = jnp.minimum(notes.onset + SETTLES_SECONDS, (notes.onset + notes.release) / 2)
    wheel = bend[notes.part, (settled / seconds).astype(int).clip(0, bend.shape[1] - 1)]
    pitch = notes.key + jnp.rint(wheel).astype(int) * ~is_kit
    own, other = (
        bank.zones[its.patch, layer.clip(0, LAYERS - 1), key.clip(0, 127)]
        for key in (pitch, pitch + its.shift)
    )
    sample = jnp.where(~is_kit & (other >= 0) & (pitch - bank.pitch[other] < HIGHEST_SEMITONES), other, own)
    semitones = jnp.where(is_kit, its.shift, notes.key - bank.pitch[sample]) + (its.cents + notes.cents) / 100
    speed, release = jnp.exp(semitones * _SEMITONE), bank.release[sample] * its.release
    life = bank.life[sample] / (speed * jnp.exp(wheel * _SEMITONE))
    voices = _Voice(
        offset=jnp.zeros(()),
        part=notes.part,
        stem=parts.stem[notes.part],
        onset=notes.onset,
        release=notes.release,
        end=jnp.minimum(notes.release + _RELEASE_NEPERS * release, notes.onset + life),
        lead=jnp.zeros(()),
        speed=speed * bank.rate,
        gain=bank.gain[sample] * (notes.velocity / 127) ** its.dynamics * amplitude(notes.db) * 2.0**-15,
        damping=1 / release,
        vibrato=notes.vibrato * _SEMITONE,
        radians=2 * np.pi * its.vibrato_hertz,
        slide=jnp.expm1(notes.slide * _SEMITONE),
        rise=jnp.expm1(notes.rise * _SEMITONE),
        pan=(its.pan + its.width * (notes.key - 60) / 36).clip(-1, 1),
        row=bank.row[sample],
        length=bank.length[sample],
        loop=bank.loop[sample],
        decay=bank.decay[sample] / bank.rate,
    )
    return voices, (notes.velocity > 0) & (its.patch >= 0) & (own >= 0) & (pitch >= 0) & (pitch < 128)


def _grains(
    bank: Bank,
    voice: _Voice,
    start: Float[Array, " grains"],
    seconds: float,
    curves: Float[Array, "grains 4"],
) -> Float[Array, "grains block"]:
    """The place in the sample and the gain are worked out for each grain's two ends, and are lines in between."""
    time, (lead, volume) = start + np.array([[0], [seconds]], np.float32), curves.T.reshape(2, 2, -1)
    age, loop_start = time - voice.onset, voice.length - voice.loop
    place = (age + (lead - voice.lead) + _ornaments(voice, age.clip(0))) * voice.speed
    nepers = voice.decay * (place - loop_start).clip(0) + voice.damping * (time - voice.release).clip(0)
    gain = voice.gain * volume * jnp.exp(-nepers) * (time < voice.end)
    step = ((place[1] - place[0]) / BLOCK).clip(0, FASTEST)
    looped = loop_start + (place[0] - loop_start) % voice.loop.clip(1)
    first = jnp.where(place[0] < voice.length, place[0], looped)
    whole, ramp = jnp.floor(first.clip(0)), np.arange(BLOCK, dtype=np.float32)
    places = ((first - whole)[:, None] + step[:, None] * ramp).clip(0)
    sound = _read(bank.pcm, voice.row.astype(int) * ROW + whole.astype(int), places)
    return sound * (gain[0, :, None] + (gain[1] - gain[0])[:, None] * (ramp / BLOCK))


def _ornaments(voice: _Voice, age: Float[Array, "2 grains"]) -> Float[Array, "2 grains"]:
    """The seconds of its sample by which they have put a note ahead: the integral of the change in speed."""
    late = (age - SETTLES_SECONDS).clip(0)
    vibrato = (
        voice.vibrato * (late / _SWELL_SECONDS).clip(0, 1) * jnp.sin(voice.radians * late) / voice.radians
    )
    rising = late.clip(0, _RISE_SECONDS)
    rise = voice.rise * (rising**2 / (2 * _RISE_SECONDS) + late - rising)
    return vibrato + rise - voice.slide * _SLIDE_SECONDS * jnp.expm1(-age / _SLIDE_SECONDS)


def _read(
    pcm: Int16[Array, "rows 128"], start: Int[Array, " grains"], places: Float[Array, "grains block"]
) -> Float[Array, "grains block"]:
    """The bank at `places` after `start`, by linear interpolation."""
    if platform.target() != "tpu":
        # XLA may compute the places twice, and round them differently. So the taps are the even and the odd
        # neighbour, each of which moves on where its weight is 0.
        whole = places.astype(int)
        even, odd = (
            pcm.ravel()
            .at[start[:, None] + tap]
            .get(mode="clip", wrap_negative_indices=False)
            .astype(jnp.float32)
            for tap in ((whole + 1) & ~1, whole | 1)
        )
        return even + (odd - even) * jnp.abs(places - 2 * jnp.rint(places / 2))
    # A run of the output lies within two rows, and is their sum under a triangle about each place.
    runs = (places + (start % ROW)[:, None]).reshape(len(places), -1, ROW // FASTEST)
    row = (runs[..., 0] // ROW).astype(int)
    rows = pcm.at[(row + start[:, None] // ROW)[..., None] + np.arange(2)].get(mode="clip")
    distances = (runs - ROW * row[..., None])[..., None] - np.arange(2 * ROW, dtype=np.float32)
    weights = (1 - jnp.abs(distances)).clip(0)
    return (weights * rows.reshape(*row.shape, 1, -1)).sum(-1).reshape(places.shape)
