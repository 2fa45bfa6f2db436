import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxslots.decoding.notes import SILENT_FRAME, find_peaks, notes_in_rolls, pack, to_notes
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.peaks import join_peaks
from jaxslots.io.buffer import cut
from jaxslots.music import note_table
from jaxslots.music.rolls import to_rolls

RATE = 31.25


def spaced_notes(seed, count=60):
    """On few keys, so that most are struck again, some at once."""
    rng = np.random.default_rng(seed)
    onsets = np.cumsum(rng.uniform(0.13, 0.3, count))
    pitches = rng.choice([21, 60, 61, 108], count)
    notes = note_table.table(
        onsets, onsets + rng.uniform(0.1, 1.5, count), pitches, rng.integers(1, 128, count)
    )
    return note_table.end_at_next_onset(notes)


@functools.partial(jax.jit, static_argnums=1)
def reduce_chunk(rolls, rate):
    onset, frame, velocity = rolls
    return find_peaks(onset, rate, 0.3, velocity), pack(frame > 0.5)


def decode(chunks, each_chunks_rolls, rate=RATE):
    results = (jax.device_get(reduce_chunk(rolls, rate)) for rolls in each_chunks_rolls)
    peaks, sounding = join_peaks(chunks, results, SILENT_FRAME, rate, values=1)
    return note_table.join([to_notes(peaks, sounding, rate, peaks.values[:, 0])])


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**31), st.sampled_from([(RATE, 17), (100.0, 300)]))
def test_notes_survive_the_trip_through_rolls_in_chunks(seed, sizes):
    (rate, size), notes = sizes, spaced_notes(seed)
    rolls, chunks = to_rolls(notes, int(20 * rate), rate), Chunks(int(20 * rate), size, size // 4, lead=4)
    found = decode(chunks, ([cut(r, chunks.start(n), size) for r in rolls] for n in range(len(chunks))), rate)
    np.testing.assert_array_equal(found["pitch"], notes["pitch"])
    np.testing.assert_array_equal(found["velocity"], notes["velocity"])
    np.testing.assert_allclose(found["onset"], notes["onset"], atol=0.004)
    # A roll has no gap where a key is struck again in the very next frame.
    stop, starts = (np.rint(notes[name] * rate) for name in ("offset", "onset"))
    bridged = ((starts == stop[:, None] + 1) & (notes["pitch"] == notes["pitch"][:, None])).any(1)
    np.testing.assert_allclose(found["offset"] * rate, stop + bridged, atol=1e-3)


def as_chunk_sees(chunks, number, frame):
    onset = (frame - chunks.start(number)) / RATE
    return list(to_rolls(note_table.table([onset], [onset + 0.2], [60]), chunks.size, RATE))


@pytest.mark.parametrize("first", [-1, 0])
@pytest.mark.parametrize("second", [-1, 0])
def test_a_note_on_a_border_is_found_once_wherever_the_two_chunks_place_it(first, second):
    chunks = Chunks(26, 17, 4)
    seen = (as_chunk_sees(chunks, n, chunks.kept(1).start + step) for n, step in enumerate([first, second]))
    assert decode(chunks, seen)["pitch"].tolist() == [60]


def test_a_note_that_starts_in_the_lead_is_written_from_zero():
    chunks = Chunks(9, 17, 4, lead=4)
    (note,) = decode(chunks, [as_chunk_sees(chunks, 0, -1)])
    assert note["onset"] == 0 and note["offset"] == pytest.approx(5 / RATE)


def test_of_too_many_peaks_the_strongest_are_kept():
    onset = np.zeros((31, 88), np.float32)
    onset[::4], onset[28, 80:] = 0.6, 1
    notes = notes_in_rolls(onset, onset > 0, RATE, 0.3)
    assert len(notes) == 128 and notes["pitch"][-8:].tolist() == list(range(101, 109))


def test_silence_gives_no_notes():
    assert not len(notes_in_rolls(np.zeros((1, 88)), np.zeros((1, 88), bool), 100, 0.1))
    assert not len(to_notes(*join_peaks(Chunks(9, 17, 4), [None], SILENT_FRAME, RATE), RATE))
