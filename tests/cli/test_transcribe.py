"""The options of `jaxslots transcribe` that shape the MIDI file, with the shipped models."""

import mido
import numpy as np
import pytest
import soundfile

from jaxslots.music import note_table
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.midi_writer import to_midi
from jaxslots.music.parts import read_parts
from jaxslots.music.synthesis import player

pytestmark = pytest.mark.usefixtures("loaded_once")

BEATS = 0.3 + 60 / 128 * np.arange(24)
TRIADS = np.array([(62, 66, 69), (59, 62, 66), (55, 59, 62), (57, 61, 64), (62, 66, 69), (62, 66, 69)])


@pytest.fixture
def song(soundfont, tmp_path):
    """Six bars in D major at 128 beats a minute, of piano, bass and drums."""
    tones = TRIADS.repeat(4, 0)
    parts = [
        ("piano", BEATS.repeat(3), tones.ravel()),
        ("bass", BEATS[::2], tones[::2, 0] - 24),
        ("drums", BEATS, np.tile([36, 38], 12)),
        ("drums", np.r_[BEATS, BEATS + 30 / 128], 42),
    ]
    notes = note_table.join(
        note_table.table(t, t + 0.4, p, 90, INSTRUMENTS.index(name)) for name, t, p in parts
    )
    (tmp_path / "score.mid").write_bytes(to_midi(notes, 120))
    sound, _ = player.Player().play(soundfont, read_parts(tmp_path / "score.mid"), 11.5)
    soundfile.write(tmp_path / "song.flac", sound, player.RATE)
    return tmp_path / "song.flac"


def test_transcribe_puts_the_notes_on_the_grid(cli, song, tmp_path):
    cli("transcribe", song, "-o", tmp_path, "--beats", "--instruments", "bass")
    file = mido.MidiFile(tmp_path / "song.mid")
    ticks = np.cumsum([message.time for message in file.tracks[1]])
    quarters = ticks[[message.type == "note_on" for message in file.tracks[1]]] / file.ticks_per_beat
    assert len(quarters) >= 8 and np.median(np.abs(quarters - quarters.round())) < 0.05
    assert np.median(np.diff(quarters)) == pytest.approx(2, abs=0.05)
