import numpy as np
import pytest
import soundfile

from jaxslots.data.chords import varied_notes
from jaxslots.data.chords.varied_chords import draw_chords
from jaxslots.music.bank import MEL
from tests.helpers import bank_notes, make_task


@pytest.fixture
def recordings(tmp_path):
    for pitch, note in enumerate(bank_notes(*(("flute", pitch) for pitch in range(60, 84))), 60):
        soundfile.write(tmp_path / f"flute_{pitch:03}.wav", note, MEL.rate)
    return tmp_path


def test_held_out_recordings_are_never_trained_on(recordings):
    task = make_task(
        "musicslots:chords",
        data__path=recordings,
        data__soundfonts=(),
        data__synthetic_notes=10,
        data__chords=200,
    )
    rows = {
        split: {row for example in task.examples(split) for row in example["notes"] if row >= 0}
        for split in ("train", "validation", "test")
    }
    assert not rows["train"] & (rows["validation"] | rows["test"])
    for split, classes in varied_notes.HELD_OUT.items():
        assert {task.dataset.bank.pitch[row] % 12 for row in rows[split]} == set(classes)


def test_bad_recordings_are_reported_and_skipped(recordings, capsys):
    (recordings / "flute_090.wav").write_text("not audio")
    soundfile.write(recordings / "flute_091.wav", bank_notes(("flute", 92))[0], MEL.rate)
    assert [note.pitch for note in varied_notes.recorded_notes(recordings)] == list(range(60, 84))
    assert capsys.readouterr().err.count("Skipped") == 2


def test_transposed_notes_sound_at_their_new_pitch(recordings):
    note = next(varied_notes.recorded_notes(recordings))
    variants = list(varied_notes.transposed(np.random.default_rng(0), note))
    assert len({variant.pitch for variant in variants}) > 3
    for variant in variants:
        assert varied_notes._tuning(variant.waveform, variant.pitch) == pytest.approx(variant.cents, abs=8)


def test_chords_have_distinct_pitches_and_many_octaves():
    notes = list(varied_notes.packaged_notes(np.random.default_rng(0)))
    chords = [[notes[i].pitch for i in chord] for chord in draw_chords(np.random.default_rng(0), notes, 500)]
    assert all(len(set(chord)) == len(chord) for chord in chords)
    assert {len(chord) for chord in chords} == {1, 2, 3, 4, 5, 6}
    assert np.mean([any(pitch + 12 in chord for pitch in chord) for chord in chords]) > 0.25
