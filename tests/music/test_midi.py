import io

import mido
import numpy as np
import pytest
from mido import Message, MetaMessage

from jaxslots.errors import JaxslotsError
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUMS, INSTRUMENTS, PROGRAM_CLASS, parse_classes
from jaxslots.music.midi_writer import to_midi
from jaxslots.music.parts import read_parts, sounding_notes


def write(path, *tracks, ticks_per_beat=500):
    """At the default tempo a tick is a millisecond."""
    mido.MidiFile(ticks_per_beat=ticks_per_beat, tracks=[mido.MidiTrack(track) for track in tracks]).save(
        path
    )
    return path


def note(pitch, wait=0, length=500, channel=0):
    return [
        Message("note_on", note=pitch, time=wait, channel=channel),
        Message("note_off", note=pitch, time=length, channel=channel),
    ]


def control(number, value, wait=0):
    return Message("control_change", control=number, value=value, time=wait)


def test_the_classes_are_the_papers():
    assert len(INSTRUMENTS) == 39 and np.array_equal(np.unique(PROGRAM_CLASS), range(39))
    assert PROGRAM_CLASS[[3, 4, 23, 25, 26, 39, 55, 59, 69, 127, 128]].tolist() == [
        0,
        1,
        6,
        8,
        9,
        10,
        15,
        19,
        22,
        37,
        38,
    ]
    assert parse_classes("Electric Guitar, drums,vocals,drums") == [9, 38, 18]
    with pytest.raises(JaxslotsError, match="acoustic_guitar or electric_guitar"):
        parse_classes("guitar")


def test_the_pedal_holds_a_note_until_it_lifts_or_the_key_is_struck_again(tmp_path):
    track = [control(64, 127), *note(60), *note(62), *note(60, 500), control(64, 0, 1000), *note(64)]
    parts = read_parts(write(tmp_path / "a.mid", track))
    np.testing.assert_allclose(sounding_notes(parts)["offset"], [1.5, 3, 3, 3.5], atol=1e-4)
    np.testing.assert_allclose(sounding_notes(parts, pedal=False)["offset"], [0.5, 1, 2, 3.5], atol=1e-4)


def test_a_bent_note_has_the_pitch_that_sounds(tmp_path):
    octave = [control(101, 0), control(100, 0), control(6, 12)]
    track = [*octave, *note(60), Message("pitchwheel", pitch=-8192), *note(60)]
    assert sounding_notes(read_parts(write(tmp_path / "a.mid", track)))["pitch"].tolist() == [60, 48]


def test_times_are_a_players(tmp_path):
    slow = write(tmp_path / "slow.mid", note(60, 1000), [MetaMessage("set_tempo", tempo=1_000_000)])
    smpte = write(
        tmp_path / "smpte.mid",
        [MetaMessage("set_tempo", tempo=77_000), *note(60, 2000)],
        ticks_per_beat=-25 * 256 + 40,
    )
    long = write(tmp_path / "long.mid", note(60, 20_000_000), ticks_per_beat=20_000)
    key = write(tmp_path / "key.mid", [MetaMessage("key_signature", key="C"), *note(60, 2000)])
    key.write_bytes(key.read_bytes().replace(b"\xff\x59\x02\x00\x00", b"\xff\x59\x02\x40\x07"))
    onsets = [read_parts(path)[0].keys["onset"][0] for path in (slow, smpte, long, key)]
    np.testing.assert_allclose(onsets, [2, 2, 500, 2], rtol=1e-5)


def test_damaged_files_are_refused_or_read_and_never_crash(tmp_path):
    track = [Message("program_change", program=5), control(64, 127), *note(60), *note(36, channel=9)]
    whole, rng, refused = write(tmp_path / "a.mid", track * 3).read_bytes(), np.random.default_rng(0), 0
    for trial in range(400):
        content = np.frombuffer(whole, np.uint8).copy()
        content[rng.integers(len(whole), size=2)] = rng.integers(256, size=2)
        (tmp_path / "b.mid").write_bytes(content.tobytes()[: trial if trial < len(whole) else None])
        try:
            notes = sounding_notes(read_parts(tmp_path / "b.mid"))
        except JaxslotsError as error:
            refused += "b.mid" in str(error)
        else:
            assert (notes["offset"] >= notes["onset"]).all()
    assert refused > len(whole) / 2


@pytest.mark.parametrize(
    ("limit", "cause"),
    [("MOST_BYTES", "for a MIDI file"), ("MOST_SECONDS", "hours")],
)
def test_limits_are_named(tmp_path, monkeypatch, limit, cause):
    monkeypatch.setattr(f"jaxslots.music.parts.{limit}", 1)
    with pytest.raises(JaxslotsError, match=cause):
        read_parts(write(tmp_path / "a.mid", note(60) * 3))


@pytest.mark.parametrize("tempo", [120, 47.3])
def test_a_player_gives_each_of_39_instruments_its_own_program(tempo):
    classes = np.tile(np.arange(39), 2)
    onsets = np.repeat([1.0, 3000.0], 39)
    midi = mido.MidiFile(
        file=io.BytesIO(to_midi(note_table.table(onsets, onsets + 1, classes + 40, 90, classes), tempo))
    )
    assert [track.name for track in midi.tracks[1:]] == list(INSTRUMENTS)
    now, programs, played = 0.0, {}, []
    for message in midi:
        now += message.time
        if message.type == "program_change":
            programs[message.channel] = message.program
        elif message.type == "note_on":
            heard = DRUMS if message.channel == 9 else PROGRAM_CLASS[programs[message.channel]]
            played.append((round(now, 2), message.note - 40, heard))
    assert sorted(played) == sorted(zip(onsets, classes, classes, strict=True))


def test_past_fifteen_instruments_no_two_share_a_channel_of_a_port(tmp_path):
    classes = np.arange(39)
    notes = note_table.table(np.ones(39), 2 + classes / 10, 60, 90, classes)
    pedal = note_table.table(np.zeros(1), np.full(1, 9.0), 0, 0, 0)
    (path := tmp_path / "a.mid").write_bytes(to_midi(notes, 120, presses=pedal))
    places = [
        {(port.port, note.channel) for port in track if port.type == "midi_port" for note in track[2:-1]}
        for track in mido.MidiFile(path).tracks[1:]
    ]
    assert len(set.union(*places)) == sum(map(len, places)) == 39
    heard = np.sort(sounding_notes(read_parts(path)), order="instrument")
    np.testing.assert_allclose(heard["offset"], [9, *notes["offset"][1:]], atol=0.002)
