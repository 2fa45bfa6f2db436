"""In the step: the sound and the labels of an example that `crops` has chosen."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from jaxslots.data import tape
from jaxslots.data.songs import score
from jaxslots.data.songs.crops import CropFormat
from jaxslots.devices.batchwise import map_rows
from jaxslots.dsp import acoustics, effects, filters, sampler
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.effects import Curve, amplitude, when
from jaxslots.inference.model import Arrays
from jaxslots.io.audio import RATE
from jaxslots.music import rolls
from jaxslots.music.instruments import BASS, DRUM_PROGRAM, DRUMS, INSTRUMENTS, NO_INSTRUMENT, PROGRAM_CLASS
from jaxslots.music.synthesis.expression import FIXED_PITCH

Stems = Float[Array, "slots+1 samples"]

_ROOMS, _NOISES = 192, 32
_WET, _NOISY = 0.55, 0.4  # Shares of the examples.
_INAUDIBLE, _SILENT = 10 ** (-50 / 20), 1e-5  # A stem's peak: against the loudest stem's, and of itself.
_SOFTEST = 0.01  # The peak of a band, under which it is turned up no further.
_GUITAR, _DISTORTED_PROGRAMS = INSTRUMENTS.index("electric_guitar"), np.array([29, 30])
_CAN_BEND = np.array([name not in FIXED_PITCH for name in INSTRUMENTS])


class Settings(NamedTuple):
    """The defaults leave a song as it is."""

    varied: bool = False  # Whether the sampler draws its timbres, or plays as General MIDI would.
    expression: float = 0.0  # The share of its parts with vibrato, slides and bends.
    rooms: bool = False


@functools.cache
def tables(samples: int) -> dict[str, np.ndarray]:
    """The constants that `Settings.rooms` needs."""
    return acoustics.make_tables(RATE, samples, [acoustics.random_response] * _ROOMS, _NOISES)


def produce(
    constants: Arrays, example: Arrays, key: Key[Array, ""], form: CropFormat, settings: Settings
) -> dict[str, Array]:
    """The fields of Jointist's `Crop`, for one example. The sampler needs "bank" among the constants."""
    dice, instrument, notes = Dice(key), example["instrument"], example["notes"]
    classes, is_labelled = notes[:, score.INSTRUMENT].astype(int), notes[:, score.VELOCITY] > 0
    stems, amplified = _stored(constants, example, form), None
    if "program" in example:
        played, is_heard, amplified = _played(constants["bank"], example, dice.key(), form, settings)
        stems, is_labelled = stems + played, is_labelled & (is_heard | ~example["is_synthesised"])
    if form.remix:
        stems *= amplitude(dice.normal(0, 3, form.slots + 1) * example["is_remixed"])[:, None]
    if settings.rooms or amplified is not None:
        stems = _coloured(constants, stems, amplified, dice.key(), settings.rooms)
    mixture = stems.sum(0)
    if settings.rooms:
        is_silent = ~mixture.any()  # It gets noise, which must give no notes.
        level = jnp.where(is_silent, 0.1, effects.rms(mixture) * dice.chance(_NOISY))
        mixture = effects.add_noise(dice.key(), mixture, constants["noises"], (-65, -22), level)

    slot = _slots(instrument, classes)
    group = jnp.where(is_labelled & ((slot < form.slots) | (classes != DRUMS)), slot, -1)
    onset, frame, velocity = rolls.on_device(
        notes[:, :4], group, form.slots + 1, form.frames, RATE / form.hop
    )
    if not form.whole_band:  # An instrument that is drawn twice is in the mixture once.
        first = jnp.append(_slots(instrument, instrument), form.slots)
        stems, onset, frame = stems[first], onset[first], frame[first]
    is_present = (
        (classes == np.arange(len(INSTRUMENTS))[:, None]) & is_labelled & (notes[:, score.OFFSET] > 0)
    )
    return {
        **{"mixture": mixture, "stems": stems[:-1], "present": is_present.any(1).astype(jnp.float32)},
        **{"onset": onset, "frame": frame, "velocity": velocity.max(0)},
        **{name: example[name] for name in ("instrument", "has_notes", "has_stems")},
    }


def _slots(instrument: Int[Array, " slots"], classes: Int[Array, " items"]) -> Int[Array, " items"]:
    """The first slot of each class, or else that of the rest."""
    return jnp.pad(classes[:, None] == instrument, ((0, 0), (0, 1)), constant_values=True).argmax(1)


def _stored(constants: Arrays, example: Arrays, form: CropFormat) -> Stems:
    if "tracks" not in example:
        return jnp.zeros((form.slots + 1, form.samples))
    tracks = tape.play(constants, example["tracks"], form.samples)[:, 0]
    if "slot" not in example:
        return tracks
    sums = jnp.matmul(jax.nn.one_hot(example["slot"], form.slots + 1, axis=0), tracks, precision="highest")
    return sums.clip(-1, 1 - 2.0**-15)  # As the host's sum of 16 bits is.


def _played(
    bank: sampler.Bank, example: Arrays, key: Key[Array, ""], form: CropFormat, settings: Settings
) -> tuple[Stems, Bool[Array, " notes"], Bool[Array, " slots+1"] | None]:
    """The stems, at about a stored song's level; the notes that can be heard; and the stems that need a cabinet."""
    dice, count, program = Dice(key), form.slots + 1, example["program"]
    classes = jnp.asarray(PROGRAM_CLASS)[program.clip(0, DRUM_PROGRAM)]
    parts = sampler.Parts(
        program, _slots(example["instrument"], classes), *example["curves"].astype(jnp.float32)
    )
    columns = example["notes"].T
    notes = sampler.Notes(
        onset=columns[score.ONSET],
        release=columns[score.RELEASE],
        key=columns[score.KEY].astype(int),
        velocity=columns[score.VELOCITY] * example["is_synthesised"],
        part=columns[score.PART].astype(int),
        vibrato=columns[score.VIBRATO],
    )
    # The rest are several instruments, and each gets a sound of its own.
    timbre = sampler.draw_timbre(dice.key(), bank, parts._replace(stem=classes), len(INSTRUMENTS))
    if settings.varied:
        spread = jnp.where(columns[score.INSTRUMENT] == DRUMS, 3, 1)
        notes = notes._replace(db=dice.normal(0, 1, 128)[notes.key % 128] * spread)
    else:
        timbre = sampler.Timbre(timbre.patch)
    if settings.expression:
        is_still = jnp.asarray(_CAN_BEND)[classes] & ~jnp.any(parts.bend, 1)
        notes = _ornamented(dice.key(), notes, is_still & dice.chance(settings.expression, len(program)))
    sound, is_heard = sampler.play(bank, notes, parts, timbre, stems=count, samples=form.samples, rate=RATE)
    stems, stem, amplified = sound[:, 0], parts.stem[notes.part], None
    peaks = jnp.abs(stems).max(1)
    is_audible = peaks > (_INAUDIBLE * peaks.max()).clip(_SILENT)
    if settings.varied:
        # A recorded guitar or bass has had no amplifier.
        is_direct = (
            (stem == np.arange(count)[:, None]) & is_heard & bank.is_recorded[timbre.patch][notes.part]
        )
        own = jnp.append(example["instrument"], NO_INSTRUMENT)
        amplified = is_direct.any(1) & ((own == _GUITAR) | (own == BASS))
        is_written = (is_direct & jnp.isin(program, _DISTORTED_PROGRAMS)[notes.part]).any(1)
        is_driven = (own == _GUITAR) & (is_written | dice.chance(0.3, count))
        stems = map_rows(_amplified, jax.random.split(dice.key(), count), stems, amplified, is_driven)
    gain = dice.uniform(0.25, 0.9) / jnp.abs(stems.sum(0)).max().clip(_SOFTEST)
    return stems * (gain * is_audible)[:, None], is_heard & is_audible[stem], amplified


def _ornamented(
    key: Key[Array, ""], notes: sampler.Notes, is_expressive: Bool[Array, " parts"]
) -> sampler.Notes:
    """With vibrato, slides and bends on the long notes that those parts play alone."""
    dice, parts, count = Dice(key), len(is_expressive), len(notes.onset)
    depth, slides, bends = (
        its[notes.part]
        for its in (
            dice.log_uniform(0.15, 1.1, parts),
            3 * dice.uniform(0, 0.4, parts) ** 2,
            dice.uniform(0, 0.4, parts),
        )
    )
    settled = (notes.onset + sampler.SETTLES_SECONDS)[:, None]
    is_beside = (notes.part == notes.part[:, None]) & (notes.onset < settled) & (notes.release > settled)
    seconds = (notes.release - notes.onset) * (is_expressive[notes.part] & (is_beside.sum(1) == 1))
    return notes._replace(
        vibrato=jnp.where(seconds > 0.3, depth, notes.vibrato),
        slide=-dice.uniform(0.5, 2, count) * ((seconds > 0.3) & dice.chance(slides, count)),
        rise=(1.0 + dice.chance(2 / 3, count)) * ((seconds > 0.5) & dice.chance(bends, count)),
    )


def _amplified(key: Key[Array, ""], stem: Curve, is_on: Bool[Array, ""], is_driven: Bool[Array, ""]) -> Curve:
    drives = jnp.where(is_driven, 1.5, 0.1), jnp.where(is_driven, 15, 1.0)
    return when(is_on, lambda stem: effects.distort(key, stem, drives), stem)


def _coloured(
    constants: Arrays,
    stems: Stems,
    amplified: Bool[Array, " slots+1"] | None,
    key: Key[Array, ""],
    rooms: bool,
) -> Stems:
    """At times each stem has its own equaliser, and all are in one room. An amplified one has a cabinet too.

    The convolution is circular, so the crop's end reverberates into its start, as the music before it would have.
    """
    dice, hertz = Dice(key), filters.frequencies(stems.shape[1], RATE)
    is_wet, spread_db = dice.chance(_WET * rooms), dice.uniform(0, 3)
    room = jnp.where(is_wet, filters.room(dice.key(), constants["rooms"]), 1) if rooms else 1

    def one(key: Key[Array, ""], stem: Curve, has_cabinet: Bool[Array, ""]) -> Curve:
        def filtered(stem: Curve) -> Curve:
            dice = Dice(key)
            db = jnp.hypot(spread_db * is_wet, dice.uniform(1, 3) * has_cabinet)
            cabinet = hertz / (hertz + 20) / (1 + (hertz / dice.uniform(3000, 6500)) ** 4)
            tone = filters.equalizer(dice.key(), hertz, db, knots=24) * jnp.where(has_cabinet, cabinet, 1)
            return filters.apply(stem, tone * room)

        return when((is_wet | has_cabinet) & stem.any(), filtered, stem)

    cabinets = jnp.zeros(len(stems), bool) if amplified is None else amplified
    return map_rows(one, jax.random.split(dice.key(), len(stems)), stems, cabinets)
