import mido
import numpy as np
import pytest

from jaxslots.music import note_table
from jaxslots.music.analysis import Analysis
from jaxslots.music.annotations import Beat
from jaxslots.music.parts import read_parts
from jaxslots.music.transcription import Transcription


def timed(track):
    return zip(np.cumsum([message.time for message in track]), track, strict=True)


@pytest.mark.parametrize("first", [0, 0.02, 0.3, 7.7])
@pytest.mark.parametrize("seed", range(3))
def test_beats_fall_on_quarter_notes_and_downbeats_on_bar_lines(tmp_path, seed, first):
    rng = np.random.default_rng(seed)
    positions = np.concatenate([np.arange(length) + 1 for length in rng.choice([2, 3, 4, 4], 40)])[seed:]
    intervals = rng.uniform(0.4, 0.6, len(positions) - 1)
    intervals[50] = 25  # A rest that is longer than MIDI's slowest beat.
    times = first + np.r_[0, intervals.cumsum()]
    notes = note_table.table([*times, times[-1] + 9], [*times + 0.1, times[-1] + 10], 60)
    beats = Analysis(200, beats=list(map(Beat, times, positions)))
    Transcription(notes, 200).save(tmp_path / "a.mid", beats=beats)

    np.testing.assert_allclose(read_parts(tmp_path / "a.mid")[0].keys["onset"], notes["onset"], atol=1e-3)
    header, track = (file := mido.MidiFile(tmp_path / "a.mid")).tracks
    quarters = np.array([tick for tick, m in timed(track) if m.type == "note_on"])[:-1] / file.ticks_per_beat
    assert (
        np.abs(quarters - quarters.round())[1:].max() == 0 and abs(quarters[0] - quarters[0].round()) < 0.05
    )
    meters = {
        tick / file.ticks_per_beat: m.numerator for tick, m in timed(header) if m.type == "time_signature"
    }
    lines, meter = [0], None
    while lines[-1] < quarters[-1]:
        lines.append(lines[-1] + (meter := meters.pop(lines[-1], meter)))
    assert not meters and set(quarters[positions == 1].round()) <= set(lines)
    assert len(set(quarters[4:45][positions[4:45] > 1].round()) & set(lines)) == 0


def test_without_beats_the_tempo_holds(tmp_path):
    result = Transcription(note_table.table([1], [2], 60), 3)
    result.save(tmp_path / "a.mid", 90, beats=Analysis(3, beats=()))
    result.save(tmp_path / "b.mid", 90)
    assert (tmp_path / "a.mid").read_bytes() == (tmp_path / "b.mid").read_bytes()
