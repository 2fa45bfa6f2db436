"""From the instruments' piano rolls to their notes: peaks on the device, and then each peak's players on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8

from jaxslots.decoding.notes import Peaks, find_peaks, pack, to_notes
from jaxslots.models.jointist.base import BandRolls
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUMS
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import KEYS, LOWEST

Roll = Float[Array, "time keys"]
Bits = UInt8[Any, "time bytes"]

VIBRATO_KEYS = 3  # A wide vibrato divides its onset among so many, so peaks so much fainter are found too.

_DRUM_SECONDS, _HELD_FRAMES = 0.1, 12
# Kicks, snares, closed hi-hats, crashes and rides: the first key of each pair, and the second.
_FIRST_DRUMS, _SECOND_DRUMS = np.array([(35, 38, 42, 49, 51), (36, 40, 44, 57, 59)]) - LOWEST


class Onsets(NamedTuple):
    """The peaks of a recording's pitched notes and of its drums, and where pitched keys sound.

    A peak's values are its velocity; its chance of being a unison, or for a stroke, how far it leans to the second of
    two drums that sound alike; and its embedding, if instruments compete for it.
    """

    pitched: Peaks
    strokes: Peaks
    sounding: Bits

    @classmethod
    def of(cls, peaks: Peaks, sounding: Bits) -> "Onsets":
        """From the device's peaks, in which the drums' keys follow the others.

        A note that already sounds when the recording starts has no attack, so it is judged by whether it lasts.
        """
        pitched, strokes = peaks.select(peaks.key < KEYS), peaks.select(peaks.key >= KEYS)
        is_held = np.unpackbits(sounding[:_HELD_FRAMES], 1)[:, pitched.key].all(0) & (pitched.frame <= 1)
        pitched = pitched._replace(strength=np.maximum(pitched.strength, is_held))
        return cls(pitched, strokes._replace(key=strokes.key - KEYS), sounding)


def band_peaks(rolls: BandRolls, thresholds: Float[Array, "2"], rate: float) -> tuple[Peaks, Bits]:
    """Of one chunk. A note is found whoever plays it, so that it is not lost when its instrument is in doubt."""
    peaks = _peaks(
        rolls.onset, rolls.unison, rolls.velocity, rolls.drums, rolls.drum_velocity, thresholds, rate
    )
    embeddings = rolls.embeddings[:, peaks.frame, peaks.key % KEYS].T
    return peaks._replace(values=jnp.c_[peaks.values, embeddings]), pack(rolls.frame > thresholds[1])


def instrument_peaks(
    onset: Roll, frame: Roll, is_drums: Bool[Array, ""], thresholds: Float[Array, "2"], rate: float
) -> tuple[Peaks, Bits]:
    """Of one chunk of one instrument, from a network that knows no velocities."""
    velocity = jnp.full_like(onset, 100 / 127)
    peaks = _peaks(onset * ~is_drums, 0 * onset, velocity, onset * is_drums, velocity, thresholds, rate)
    return peaks, pack(frame > thresholds[1])


def _peaks(
    onset: Roll,
    unison: Roll,
    velocity: Roll,
    drums: Roll,
    drum_velocity: Roll,
    thresholds: Array,
    rate: float,
) -> Peaks:
    """Drums that sound alike are merged into the first one's key, so that a stroke split between them is found."""
    first, second = drums[:, _FIRST_DRUMS], drums[:, _SECOND_DRUMS]
    merged = drums.at[:, _FIRST_DRUMS].set(first + second).at[:, _SECOND_DRUMS].set(0)
    leaning = jnp.zeros_like(drums).at[:, _FIRST_DRUMS].set(second**2 - first**2)
    louder = jnp.where(second > first, drum_velocity[:, _SECOND_DRUMS], drum_velocity[:, _FIRST_DRUMS])
    velocity = jnp.c_[velocity, drum_velocity.at[:, _FIRST_DRUMS].set(louder)]
    return find_peaks(
        jnp.c_[onset, merged], rate, thresholds[0] / VIBRATO_KEYS, velocity, jnp.c_[unison, leaning]
    )


def drum_notes(strokes: Peaks, rate: float, threshold: float) -> NoteTable:
    """Of two drums that sound alike, all strokes go to the one that is likelier over the whole song."""
    keys, leaning = np.arange(KEYS), np.bincount(strokes.key, strokes.values[:, 1], KEYS)
    keys[_FIRST_DRUMS] = np.where(leaning[_FIRST_DRUMS] > 0, _SECOND_DRUMS, _FIRST_DRUMS)
    strokes = strokes._replace(key=keys[strokes.key]).select(strokes.strength > threshold)
    notes = to_notes(strokes, np.zeros((0, KEYS // 8), np.uint8), rate, strokes.values[:, 0], DRUMS)
    notes["offset"] = notes["onset"] + _DRUM_SECONDS
    return notes


def pitched_notes(
    onsets: Onsets,
    shares: Float[np.ndarray, "peaks slots"],
    instruments: Sequence[int],
    rate: float,
    threshold: float,
) -> tuple[NoteTable, NoteTable]:
    """The notes, and the fainter candidates for `join_bent_notes`. `shares` says which instrument a peak is of.

    A note that is both faint and in doubt is dropped, since it is seldom right.
    """
    beliefs = onsets.pitched.strength[:, None] * _chances(shares, onsets.pitched.values[:, 1:2])
    is_note: Any = (beliefs > threshold).any(1)

    def table(chosen: Bool[np.ndarray, " peaks"], least: float) -> NoteTable:
        peaks, (rows, players) = onsets.pitched.select(chosen), np.nonzero(beliefs[chosen] > least)
        notes = to_notes(peaks, onsets.sounding, rate, peaks.values[:, 0])[rows]
        notes["instrument"] = np.array(instruments)[players]
        return note_table.end_at_next_onset(notes)

    return table(is_note, threshold), table(~is_note, threshold / VIBRATO_KEYS)


def _chances(
    shares: Float[np.ndarray, "notes slots"], unison: Float[np.ndarray, "notes 1"]
) -> Float[np.ndarray, "notes slots"]:
    """The probability that each instrument plays a note. A unison's two are drawn by their shares, one after the other.

    Only the likeliest may play it alone, so that doubt never doubles a note.
    """
    odds = shares / (1 - shares + 1e-4)
    in_unison = unison * shares * (1 + odds.sum(1, keepdims=True) - odds)
    is_likeliest = shares.argmax(1)[:, None] == np.arange(shares.shape[1])
    return in_unison + is_likeliest * (1 - unison) * shares
