"""The grid, key signatures, quantisation, pedal and table that `Transcription.save` writes."""

import csv

import mido
import numpy as np
import pytest

from jaxslots.errors import JaxslotsError
from jaxslots.music import keyboard, note_table
from jaxslots.music.analysis import Analysis
from jaxslots.music.annotations import Beat, Span
from jaxslots.music.contours import Contour
from jaxslots.music.instruments import DRUMS
from jaxslots.music.parts import read_parts
from jaxslots.music.tempo_map import TempoMap
from jaxslots.music.transcription import Transcription
from tests.music.midi_files import bar_lines, quarters, timed


def analysis_of(times, positions=None, **more):
    positions = np.arange(len(times)) % 4 + 1 if positions is None else positions
    return Analysis(times[-1] + 20, beats=list(map(Beat, times, positions)), **more)


def saved(path, times, **options):
    """A file with a note at each of these times."""
    Transcription(note_table.table(times, np.add(times, 0.1), 60), 1e4).save(path, **options)
    return mido.MidiFile(path)


@pytest.mark.parametrize("first", [0, 0.02, 0.3, 7.7])
@pytest.mark.parametrize("seed", range(3))
def test_beats_fall_on_quarter_notes_and_downbeats_on_bar_lines(tmp_path, seed, first):
    rng = np.random.default_rng(seed)
    positions = np.concatenate([np.arange(length) + 1 for length in rng.choice([2, 3, 4, 4], 40)])[seed:]
    intervals = rng.uniform(0.4, 0.6, len(positions) - 1)
    intervals[50] = 25  # A rest that is longer than MIDI's slowest beat.
    times = first + np.r_[0, intervals.cumsum()]
    file = saved(tmp_path / "a.mid", [*times, times[-1] + 9], beats=analysis_of(times, positions))

    np.testing.assert_allclose(read_parts(tmp_path / "a.mid")[0].keys["onset"][:-1], times, atol=1e-3)
    played, lines = quarters(file)[:-1], bar_lines(file)
    lines = np.r_[lines[1] - np.ceil(lines[1]), lines[1:]]  # A pick-up is counted from its end.
    after_line = (played[:, None] - lines + 0.5) % 1e6 - 0.5
    places = after_line.min(1)
    assert np.abs(places - places.round()).max() < 0.2 and np.abs(places - places.round()).mean() < 0.04
    assert (places.round()[positions == 1] == 0).all()
    np.testing.assert_array_equal(places.round()[4:45] + 1, positions[4:45])


@pytest.mark.parametrize("tempo", [56, 93.7, 128])
@pytest.mark.parametrize("first", [0.01, 0.3, 0.44, 5.2])
def test_steady_beats_get_one_tempo_and_a_pick_up_bar(tmp_path, tempo, first):
    true = first + 60 / tempo * np.arange(200)
    heard = true + np.random.default_rng(0).normal(0, 0.008, 200).clip(-0.01)
    heard[[40, 90]] += 0.08
    file = saved(tmp_path / "a.mid", true, beats=analysis_of(heard, (np.arange(200) + 2) % 3 + 1))
    *opening, (start, only) = timed(file, "set_tempo")
    assert len(opening) <= (first > 0.02) and start <= 0.5
    assert mido.tempo2bpm(only.tempo) == pytest.approx(tempo, abs=0.01 if tempo % 1 else 1e-3)
    np.testing.assert_allclose(read_parts(tmp_path / "a.mid")[0].keys["onset"], true, atol=1e-3)
    assert np.abs(quarters(file)[1::3, None] - bar_lines(file)).min(1).max() < 0.05
    meters = [(m.numerator, m.denominator) for _, m in timed(file, "time_signature")]
    assert {denominator for _, denominator in meters} <= {4, 8}
    assert meters[-1] == (3, 4) and len(meters) <= 3 and (first > 0.02 or meters == [(1, 4), (3, 4)])


@pytest.mark.parametrize("compound", [False, True])
@pytest.mark.parametrize("division", [4, 8, 12, 16, 24, 64])
def test_a_pick_up_is_whole_eighths_wherever_the_first_beat_falls(division, compound):
    for first in np.arange(0, 2.5, 0.03):
        beats = first + 0.55 * np.arange(20)
        grid = TempoMap.through(beats, beats[1::4], division, compound)
        assert grid.bars[-1] == ((12, 8) if compound else (4, 4))
        assert all(bar.denominator in (4, 8) and 0 < bar.ticks <= grid.bars[-1].ticks for bar in grid.bars)
        steps = grid.ticks(beats[1:]) / grid.step(division)
        np.testing.assert_allclose(grid.seconds(steps.round() * grid.step(division)), beats[1:], atol=0.03)
        assert np.abs(np.cumsum([bar.ticks for bar in grid.bars]) - grid.ticks(beats[5:6])).min() < 60


def test_music_that_drifts_gets_few_tempi_and_a_sudden_change_one_more(tmp_path):
    jitter = np.random.default_rng(0).normal(0, 0.008, 400)
    for intervals, most in ((0.5 + 0.01 * np.sin(np.arange(400) / 30), 20), (np.repeat([0.5, 0.4], 200), 2)):
        true = intervals.cumsum()
        file = saved(tmp_path / "a.mid", true, beats=analysis_of(true + jitter), overwrite=True)
        assert 1 < len(timed(file, "set_tempo")) <= most
        assert np.abs(quarters(file) - bar_lines(file)[1] - np.arange(400)).max() < 0.1


@pytest.mark.parametrize("times", [(0.05, 0.6), (1, 1.01), (0, 9), (0.2, 0.7, 0.71, 1.2)])
@pytest.mark.parametrize("quantize", [None, 4, 12])
def test_few_or_odd_beats_give_a_file_that_plays(tmp_path, times, quantize):
    saved(tmp_path / "a.mid", [12.0], beats=analysis_of(times), quantize=quantize)
    assert read_parts(tmp_path / "a.mid")[0].keys["onset"] == pytest.approx(12, abs=2.5 if quantize else 0.01)


def test_without_beats_the_tempo_and_the_meter_hold(tmp_path):
    file = saved(tmp_path / "a.mid", [1], tempo=90, meter=3, beats=Analysis(3, beats=()))
    saved(tmp_path / "b.mid", [1], tempo=90, meter=3)
    assert (tmp_path / "a.mid").read_bytes() == (tmp_path / "b.mid").read_bytes()
    assert [m.numerator for _, m in timed(file, "time_signature")] == [3] and quarters(file) == [1.5]


def test_keys_change_at_bar_lines(tmp_path):
    labels = {0: "N", 1: "Ab:min", 8.3: "N", 9: "Ab:min", 11.4: "C#:maj", 30.3: "A:min"}
    keys = [Span(start, start + 1, label) for start, label in labels.items()]
    file = saved(tmp_path / "a.mid", [1], beats=analysis_of(np.arange(40) / 2, keys=keys))
    assert [(at, m.key) for at, m in timed(file, "key_signature")] == [(0, "G#m"), (24, "Db"), (60, "Am")]


@pytest.mark.parametrize(("division", "first"), [(16, 0.3), (16, 0.04), (12, 0.3), (8, 2.1)])
def test_quantised_notes_are_on_the_steps_that_they_were_played_near(tmp_path, division, first):
    rng, beats = np.random.default_rng(0), first + np.linspace(0.5, 0.6, 60).cumsum() - 0.5
    steps = np.arange(division // 4, 200 * division // 16, 3) * 4 / division
    played = np.interp(steps, np.arange(60), beats) + rng.uniform(-0.02, 0.02, len(steps))
    file = saved(tmp_path / "a.mid", played, beats=analysis_of(beats), quantize=division)
    np.testing.assert_allclose(np.diff(quarters(file)), np.diff(steps))
    assert np.isclose(bar_lines(file), quarters(file)[0] - 1).any()
    ends = np.array([at for at, _ in timed(file, "note_off")]) * division / 4
    np.testing.assert_allclose(ends, ends.round(), atol=1e-9)


def test_the_pedal_and_bends_follow_their_quantised_notes(tmp_path):
    notes = note_table.table([0.02, 0.96, 0.99, 2.2], [0.2, 0.98, 1.3, 2.9], [60, 62, 62, 64])
    presses = note_table.table([0.1, 1.05], [1.02, 1.95], 64)
    slide = Contour(0, 64, np.array([2.2, 2.8]), np.ones(2))
    result = Transcription(notes, 3, contours=[slide], presses=presses)
    assert result.pedal == ((0.1, 1.02), (1.05, 1.95))
    result.save(tmp_path / "a.mid")
    found = keyboard.presses(read_parts(tmp_path / "a.mid")[0])
    np.testing.assert_allclose(found[["onset", "offset"]].tolist(), result.pedal, atol=1e-3)
    result.save(tmp_path / "a.mid", quantize=8, bends=True)
    (part,) = read_parts(tmp_path / "a.mid")
    assert part.keys[["onset", "offset"]].tolist() == [(0, 0.25), (1, 1.25), (2.25, 3)]
    assert part.notes()[["offset", "pitch"]].tolist() == [(1, 60), (2, 62), (3, 65)]


def test_selected_notes_as_a_table(tmp_path):
    notes = note_table.table(
        range(5), [0.5, 1.05, 2.5, 3.5, 4.05], [47, 60, 48, 73, 36], 80, [0, 0, 0, 0, DRUMS]
    )
    Transcription(notes, 5).select(shortest=0.1, lowest="C3", highest=72).save(tmp_path / "a.CSV")
    assert list(csv.reader((tmp_path / "a.CSV").read_text().splitlines())) == [
        ["onset", "offset", "pitch", "velocity", "instrument"],
        ["2.0000", "2.5000", "48", "80", "piano"],
        ["4.0000", "4.0500", "36", "80", "drums"],
    ]
    with pytest.raises(JaxslotsError, match="not 5"):
        Transcription(notes, 5).save(tmp_path / "a.mid", quantize=5)


def test_the_tempo_of_a_recording_without_beats_gives_the_usual_grid(tmp_path):
    found = Transcription(note_table.table([1.0], [2.0], [60]), 5)
    found.save(tmp_path / "a.mid", tempo=Analysis(5, beats=()).tempo)
    found.save(tmp_path / "b.mid")
    assert (tmp_path / "a.mid").read_bytes() == (tmp_path / "b.mid").read_bytes()


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"beats": (0.5, 1.0)}, "result of `analyze`"), ({"beats": True}, "bool"), ({"quantize": 16.0}, "16.0")],
)
def test_a_grid_of_the_wrong_kind_is_named(tmp_path, options, cause):
    with pytest.raises(JaxslotsError, match=cause):
        Transcription(note_table.EMPTY, 5).save(tmp_path / "a.mid", **options)
