import numpy as np
import soundfile

from jaxslots.music import note_table
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.midi_writer import to_midi
from jaxslots.music.parts import read_parts
from jaxslots.music.synthesis import player


def render_trio(soundfont, folder, beats, triads, *, tempo, note_seconds, seconds):
    """Piano, bass and drums play one of `triads` in each bar of four beats. Returns the path of song.flac."""
    tones = np.repeat(triads, 4, 0)
    parts = [
        ("piano", beats.repeat(3), tones.ravel()),
        ("bass", beats[::2], tones[::2, 0] - 24),
        ("drums", beats, np.tile([36, 38], len(beats) // 2)),
        ("drums", np.r_[beats, beats + 30 / tempo], 42),
    ]
    notes = note_table.join(
        note_table.table(t, t + note_seconds, p, 90, INSTRUMENTS.index(name)) for name, t, p in parts
    )
    (folder / "score.mid").write_bytes(to_midi(notes, 120))
    sound, _ = player.Player().play(soundfont, read_parts(folder / "score.mid"), seconds)
    soundfile.write(folder / "song.flac", sound, player.RATE)
    return folder / "song.flac"
