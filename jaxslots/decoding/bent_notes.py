"""Makes one note of the fragments into which a transcriber cuts a tone whose pitch moves.

A piano roll has no place between its keys, so vibrato comes out as a trill, and a bend as a scale. The sound tells
them apart: a trill or a scale jumps from key to key, or attacks each. Where the transcriber loses such a tone between
the keys, the sound also says how long it lasts.
"""

import collections
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslots.decoding.melody import held_keys
from jaxslots.decoding.paths import runs
from jaxslots.dsp.salience import FRAME_RATE, LOW_REGISTER
from jaxslots.music import note_table
from jaxslots.music.contours import Contour
from jaxslots.music.instruments import INSTRUMENTS, VOICE, parse_classes
from jaxslots.music.note_table import NoteTable

_FIXED_PITCH = parse_classes(
    "piano,electric_piano,harpsichord,clavinet,chromatic_percussion,organ,accordion,harp,timpani,drums"
)
_SECTION_SECONDS, _LONGEST_SECONDS = 15, 8  # A section is up to twice as long, and then its last notes.
_TAIL_SECONDS = 2  # A bend may go on after its last fragment.
# A note is on a ridge that touches its key, and is near it for such a share of the note.
_TOUCHING_SEMITONES, _NEAR_SEMITONES, _LEAST_COVER = 0.6, 1.4, 0.6
# The frames around an onset that are judged. A fragment starts before its key is reached.
_BEFORE, _AFTER = 6, 12
_ATTACK_DB, _RELEASE_DB, _FADED_DB = 8.0, 6.0, 12.0
_MOVING_SEMITONES = 0.45  # A note on a steadier pitch is a repetition.
_JUMP_SHARE = 0.35  # A pitch that makes more of its move within one frame has jumped.
_BEND_SPEED = 12.0  # In semitones a second. A faster move between held keys is a legato step.
_FRAGMENT_SECONDS = 0.15  # Half a cycle of the slowest vibrato, and a little more.
# A wide vibrato's least length, and mean move in half a cycle.
_VIBRATO_SECONDS, _VIBRATO_SEMITONES = 0.4, 0.4
_HALF_CYCLE, _SMOOTHNESS = 11, 4.5  # A sine moves seven times as far in so many frames as in one.
_LEAST_BEND = 0.12  # On average, in semitones. Less is as likely to come from the other instruments.


class Ridges(NamedTuple):
    """The peaks of salience, in order of time. Those of one continuous tone have the same `ridge`."""

    frame: Int[np.ndarray, " peaks"]
    pitch: Float[np.ndarray, " peaks"]
    level: Float[np.ndarray, " peaks"]  # In dB.
    ridge: Int[np.ndarray, " peaks"]


class _Tone(NamedTuple):
    """A ridge, with a value for each frame from `start`."""

    start: int
    pitch: Float[np.ndarray, " time"]
    level: Float[np.ndarray, " time"]

    def frame(self, seconds: float) -> int:
        return min(max(round(seconds * FRAME_RATE) - self.start, 0), len(self.pitch))

    def during(self, onset: float, offset: float) -> Float[np.ndarray, " time"]:
        return self.pitch[self.frame(onset) : self.frame(offset)]


_NO_TONE = _Tone(0, np.zeros(0), np.zeros(0))


def join_bent_notes(
    notes: NoteTable, ridges_in: Callable[[range], Ridges], candidates: NoteTable = note_table.EMPTY
) -> tuple[NoteTable, list[Contour]]:
    """The notes with each bent tone as one note, and the contours of those whose pitch moves.

    `ridges_in` gives the sound's ridges in a range of frames. `candidates` are fainter onsets: one becomes a note if
    it starts a wide vibrato, which spreads it over three keys.
    """
    fixed = np.isin(notes["instrument"], _FIXED_PITCH)
    tables = [notes[fixed]]
    contours: list[Contour] = []
    candidates = candidates[~np.isin(candidates["instrument"], _FIXED_PITCH)]
    candidates["velocity"] *= -1  # That tells them from the notes.
    for both in _sections(note_table.join([notes[~fixed], candidates])):
        start = both["onset"][0] - _FRAGMENT_SECONDS
        stop = min(both["offset"].max() + _TAIL_SECONDS, both["onset"][-1] + _LONGEST_SECONDS)
        peaks = ridges_in(range(int(start * FRAME_RATE), int(stop * FRAME_RATE)))
        section = _with_wide_vibratos(both, peaks)
        parts = [(_join(fragments, tone), tone) for fragments, tone in _by_tone(section, peaks)]
        tables.append(note_table.merge_unisons(np.concatenate([its for its, _ in parts]), 1 / FRAME_RATE))
        contours += [contour for part in parts for contour in _contours(*part)]
    return note_table.end_at_next_onset(note_table.join(tables)), contours


def _sections(notes: NoteTable) -> Iterator[NoteTable]:
    """Runs of notes, so that memory stays constant. Each ends at a long wait for an onset, which vibrato never has."""
    while len(notes):
        least, most = np.searchsorted(notes["onset"], notes["onset"][0] + np.array([1, 2]) * _SECTION_SECONDS)
        count = most if most == len(notes) else least + np.diff(notes["onset"][least - 1 : most + 1]).argmax()
        yield notes[:count]
        notes = notes[count:]


def _by_tone(notes: NoteTable, peaks: Ridges) -> Iterator[tuple[NoteTable, _Tone]]:
    """The notes that lie on no ridge, and then those of each ridge."""
    rows = collections.defaultdict(list)
    firsts, stops = (np.ceil(notes[end] * FRAME_RATE).astype(int) for end in ("onset", "offset"))
    spans = map(slice, peaks.frame.searchsorted(firsts), peaks.frame.searchsorted(stops))
    for row, (span, key) in enumerate(zip(spans, notes["pitch"].tolist(), strict=True)):
        ridges, distances = peaks.ridge[span], np.abs(peaks.pitch[span] - key)
        touching = collections.Counter(ridges[distances < _TOUCHING_SEMITONES].tolist())
        ridge = max(touching, key=touching.__getitem__, default=-1)
        cover = np.count_nonzero(distances[ridges == ridge] < _NEAR_SEMITONES)
        rows[ridge if cover >= _LEAST_COVER * (stops[row] - firsts[row]) else -1].append(row)
    yield notes[rows.pop(-1, [])], _NO_TONE
    for ridge, tone in _tones(peaks, list(rows)):
        yield notes[rows[ridge]], tone


def _tones(peaks: Ridges, ridges: list[int]) -> Iterator[tuple[int, _Tone]]:
    order = np.flatnonzero(np.isin(peaks.ridge, ridges))
    places = peaks.ridge[order].astype(np.int64) * 2**32 + peaks.frame[order]
    order = order[np.unique(places, return_index=True)[1]]  # One peak a frame: two ridges may run into one.
    for own in (order[run] for run in runs(peaks.ridge[order])):
        yield int(peaks.ridge[own[0]]), _Tone(int(peaks.frame[own[0]]), peaks.pitch[own], peaks.level[own])


def _with_wide_vibratos(both: NoteTable, peaks: Ridges) -> NoteTable:
    """The notes among notes and candidates. One that starts a wide vibrato is kept, and lasts while that does."""
    both, (ridges, lengths) = both.copy(), np.unique(peaks.ridge, return_counts=True)
    span = round(_VIBRATO_SECONDS * FRAME_RATE)
    for _, tone in _tones(peaks, ridges[lengths > span].tolist()):
        if len(tone.pitch) <= span or not _has_vibrato(tone.pitch[:span]):
            continue
        key, start = round(tone.pitch[:span].mean()), tone.start / FRAME_RATE
        centres = np.convolve(tone.pitch, np.full(span, 1 / span), "valid")
        has_left = np.r_[np.abs(centres - key) > _TOUCHING_SEMITONES, np.zeros(span - 1, bool)]
        has_faded = tone.level < np.maximum.accumulate(tone.level) - _FADED_DB
        stop = start + np.r_[has_left | has_faded, True].argmax() / FRAME_RATE
        is_on = (np.abs(both["pitch"] - key) <= 1) & (both["onset"] > start - _FRAGMENT_SECONDS)
        is_on &= both["onset"] < max(stop - _FRAGMENT_SECONDS, start + _VIBRATO_SECONDS)
        rows = np.flatnonzero(is_on & (both["velocity"] >= 0))
        opening = slice(*peaks.frame.searchsorted([tone.start, tone.start + span]))
        if not len(rows) and tone.level[:span].max() > peaks.level[opening].max() - _ATTACK_DB:
            rows = np.flatnonzero(is_on)[:1]  # Not for a quiet tone, which may be a harmonic.
        # Several notes may be a trill, which `_join` decides.
        if len(rows) == 1 and both["onset"][rows[0]] < start + _FRAGMENT_SECONDS:
            onset, offset, _, velocity, instrument = both[rows[0]].item()
            both[rows[0]] = onset, max(offset, stop), key, abs(velocity), instrument
    return both[both["velocity"] >= 0]


def _join(fragments: NoteTable, tone: _Tone) -> NoteTable:
    """The notes of one ridge."""
    starts = [0]
    for row, (before, (onset, _, key, *_)) in enumerate(itertools.pairwise(fragments.tolist()), 1):
        # The pitch often wavers where a key is struck again. Only a vibrato that goes on speaks against that.
        repeated = key == before[2] and not _has_vibrato(tone.during(onset, onset + _VIBRATO_SECONDS))
        if repeated or not _glides(tone, tone.frame(onset)):
            starts.append(row)
    notes = fragments.copy()
    if len(starts) < len(fragments):
        glides = np.split(fragments, starts[1:])
        notes = np.concatenate([note for run in glides for note in _split_at_steps(run, tone)])
    # The fragments after the start of a bend are often missed, as they have no attack.
    for row, (onset, offset, *_) in enumerate(notes.tolist()):
        if _glides(tone, tone.frame(offset)) and not _has_vibrato(tone.during(onset, offset)):
            notes["offset"][row] = max(offset, min([_release(tone, offset), *notes["onset"][row + 1 :][:1]]))
    return notes


def _release(tone: _Tone, seconds: float) -> float:
    """When the level of a tone next changes faster than a note decays, or else when the tone ends."""
    level = tone.level[tone.frame(seconds) :]
    sudden = np.abs(level[_AFTER:] - level[:-_AFTER]) > _RELEASE_DB
    return seconds + int(np.r_[sudden, True].argmax()) / FRAME_RATE


def _glides(tone: _Tone, frame: int) -> bool:
    """Whether the pitch moves smoothly through a frame, with no attack."""
    if not _BEFORE <= frame < len(tone.pitch) - _BEFORE:
        return False
    pitch, level = (values[frame - _BEFORE : frame + _AFTER] for values in (tone.pitch, tone.level))
    travel, jump = np.ptp(pitch), np.abs(np.diff(pitch)).max()
    if travel < _MOVING_SEMITONES or jump > _JUMP_SHARE * travel:
        return False
    if pitch.mean() < LOW_REGISTER and jump * FRAME_RATE > _BEND_SPEED:
        return False
    return (level - np.minimum.accumulate(level)).max() < _ATTACK_DB


def _split_at_steps(run: NoteTable, tone: _Tone) -> Iterator[NoteTable]:
    """The notes of fragments that glide into each other. A quick move from one held key to another is a step."""
    if len(run) == 1 or len(pitch := tone.during(run["onset"][0], run["offset"].max())) < _AFTER:
        yield run
        return
    onsets, keys = np.array([tone.frame(onset) for onset in run["onset"]]), {}
    for frame, _, key in held_keys(pitch, FRAME_RATE):
        around = pitch[max(frame - _AFTER, 0) : frame + _AFTER]
        if not frame or np.abs(around[4:] - around[:-4]).max() * FRAME_RATE / 4 > _BEND_SPEED:
            keys[int(np.abs(onsets - onsets[0] - frame).argmin())] = key
    for first, stop in itertools.pairwise([*keys, len(run)]):
        own, note = run[first:stop], run[first : first + 1].copy()
        if len(own) > 1:
            seconds = np.bincount(own["instrument"], own["offset"] - own["onset"], len(INSTRUMENTS))
            # A wide vibrato is a singer's, though its short fragments sound more like a pipe's.
            note["instrument"] = VOICE if seconds[VOICE] else seconds.argmax()
            note["offset"], note["pitch"] = own["offset"].max(), keys[first]
        yield note


def _has_vibrato(pitch: Float[np.ndarray, " time"]) -> bool:
    """Whether the pitch swings widely and often, as a bend does not, and smoothly, as noise does not."""
    if len(pitch) < _VIBRATO_SECONDS * FRAME_RATE - 1:
        return False
    swing = np.abs(pitch[_HALF_CYCLE:] - pitch[:-_HALF_CYCLE]).mean()
    return swing > _VIBRATO_SEMITONES and swing > _SMOOTHNESS * np.abs(np.diff(pitch)).mean()


def _contours(notes: NoteTable, tone: _Tone) -> Iterator[Contour]:
    for onset, offset, key, _, instrument in notes.tolist():
        first = tone.frame(onset + 0.5 / FRAME_RATE)
        semitones = tone.pitch[first : tone.frame(offset)] - key
        if len(semitones) > _AFTER and np.abs(semitones).mean() > _LEAST_BEND:
            times = (tone.start + first + np.arange(len(semitones))) / FRAME_RATE
            yield Contour(instrument, key, times, semitones.astype(np.float32))
