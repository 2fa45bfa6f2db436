"""MIDI files are read as a player plays them. A tick is a millisecond."""

import numpy as np
import pytest

from jaxslots.errors import JaxslotsError
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.parts import read_parts, sounding_notes

END = "00 ff2f00"
NOTE = "64 903c50 64 803c00"  # Middle C, from 0.1 to 0.2 s.
PIANO = [(0.1, 0.2, 60, "piano")]


def chunk(events, length=None):
    body = bytes.fromhex(events)
    return b"MTrk" + (len(body) if length is None else length).to_bytes(4) + body


def header(tracks, form=1):
    return b"MThd" + (6).to_bytes(4) + form.to_bytes(2) + tracks.to_bytes(2) + (500).to_bytes(2)


@pytest.fixture
def played(tmp_path):
    def play(*tracks, form=1, content=None):
        whole = header(len(tracks), form) + b"".join(chunk(f"{track} {END}") for track in tracks)
        (tmp_path / "a.mid").write_bytes(content or whole)
        notes = sounding_notes(read_parts(tmp_path / "a.mid")).tolist()
        return [(round(on, 3), round(off, 3), pitch, INSTRUMENTS[i]) for on, off, pitch, _, i in notes]

    return play


@pytest.mark.parametrize("step", [1, -1])
def test_program_pedal_and_bend_act_on_their_channel_from_any_track(played, step):
    settings = "00 c028 00 b0407f 00 e07f7f 8768 b04000"
    assert played(*[settings, NOTE][::step]) == [(0.1, 1.0, 62, "violin")]


def test_one_hands_pedal_holds_the_other_hands_notes(played):
    left = "00 c000 00 b0407f 00 903050 32 803000 8736 b04000"
    assert played(f"00 c000 {NOTE}", left) == [(0, 1.0, 48, "piano"), (0.1, 1.0, 60, "piano")]


def test_other_channels_ports_and_instruments_are_left_alone(played):
    assert played("00 c128 00 b1407f 8768 b14000", NOTE) == PIANO
    assert played("00 ff210101 00 c028", NOTE) == PIANO
    violin = "00 c028 00 b0407f 00 904850 8768 804800 00 b04000"
    assert played(f"00 c000 {NOTE}", violin) == [(0, 1.0, 72, "violin"), *PIANO]


def test_instruments_beyond_the_sixteenth_share_a_channel_and_not_its_bend(played):
    others = [f"00 9{channel:x}3050 01 8{channel:x}3000" for channel in range(1, 16)]
    assert played(f"00 c000 {NOTE}", *others, "00 c000 00 e07f7f 00 903050 01 803000")[-1:] == PIANO


def test_the_pedal_stays_down_across_a_change_of_program(played):
    notes = played(f"00 b0407f {NOTE} 00 c028 {NOTE} 64 b04000")
    assert notes == [(0.1, 0.5, 60, "piano"), (0.3, 0.5, 60, "violin")]


@pytest.mark.parametrize(
    "track",
    [
        f"00 b00780 {NOTE}",  # A controller's value of 128.
        "64 903cc8 64 803cff",  # Velocities over 127.
        "64 903c50 00 ff0101 41 64 3c00",  # Running status across a text.
        f"00 f8 00 f0 02 01f7 00 ff5902 4007 {NOTE}",  # A clock, a maker's message and no such key.
        "32 ff0801 41 00 ff5405 ffffffffff 32 903c50 64 803c00",  # A program's name, and no such SMPTE offset.
        "64 903c50 64 b07b00 64 b00700",  # All notes off.
        "64 903c50 64 b00700",  # Never released.
        "00 b0407f 00 e07f7f 32 b07900 32 903c50 64 803c00 64 b04000",  # Controllers reset.
    ],
)
def test_what_players_forgive(played, track):
    assert played(track) == PIANO


def test_a_lost_release_does_not_shift_the_later_ones(played):
    assert [note[:2] for note in played(f"00 903c50 {NOTE} {NOTE}")] == [(0, 0.1), (0.1, 0.2), (0.3, 0.4)]


@pytest.mark.parametrize(
    "content",
    [
        header(1) + chunk(NOTE),
        header(1) + chunk(f"{NOTE} {END} 1234"),
        header(1) + chunk(f"{NOTE} {END}", 3),
        header(1) + chunk(f"{NOTE} {END}", 900),
        header(2) + chunk(f"{NOTE} {END}") + bytes(40),
        header(1) + b"XFIH" + (2).to_bytes(4) + b"ab" + chunk(f"{NOTE} {END}"),
    ],
    ids=["no end", "junk", "too short a length", "too long a length", "too many tracks", "another chunk"],
)
def test_faulty_chunks_that_lose_no_note(played, content):
    assert played(content=content) == PIANO


def test_a_file_that_has_lost_notes_is_refused(played):
    with pytest.raises(JaxslotsError, match=r"a\.mid: .*cut short"):
        played(content=(header(1) + chunk(f"{NOTE} {NOTE} {END}"))[:-12])


def test_the_bend_range_and_the_tuning_hold_from_when_they_are_set(played):
    octave, tuning = "00 b06500 00 b06400 00 b0060c", "00 b06402 00 b0063f"
    notes = played(f"00 e07f7f {NOTE} {octave} {NOTE} {tuning} {NOTE}")
    np.testing.assert_array_equal([note[2] for note in notes], [62, 72, 71])


@pytest.mark.parametrize(
    "switch", ["00 f00a 4110421240111502 18f7", "00 f008 43104c00007e00f7 00 b0007f"], ids=["GS", "XG"]
)
def test_a_second_drum_channel(played, switch):
    assert played(switch, NOTE) == [(0.1, 0.2, 60, "drums")]


def test_the_tracks_of_format_2_follow_each_other(played):
    assert [note[0] for note in played(NOTE, NOTE, form=2)] == [0.1, 0.3]
