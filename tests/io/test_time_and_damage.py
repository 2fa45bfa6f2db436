"""Timestamps, unfinished and damaged files, and recordings that have no path."""

import io as stdio
import os
import threading
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

from jaxslots.errors import JaxslotsError
from jaxslots.inference.mono import read_mono
from jaxslots.io import audio as audio_io
from jaxslots.io.source import Source
from jaxslots.io.timestamps import Frame, Timeline

RATE = 48_000
BEEPS = (0.3, 2.5)
SOUND = np.random.default_rng(0).normal(0, 0.003, 3 * RATE).astype("f")
for beep in BEEPS:
    SOUND[round(beep * RATE) :][:2400] += 0.7 * np.sin(np.arange(2400) / 5)


def encode(path, container, codec, delay=0.0, gap=(0, 0), video=False, jump=0):
    """The sound starts `delay` seconds into the file, and the packets within `gap` are lost.

    The timestamps after the first second are `jump` seconds late.
    """
    with av.open(str(path), "w", container, {"page_duration": "20000"} if container == "ogg" else {}) as file:
        track = file.add_stream(codec, rate=RATE, layout="mono")
        track.bit_rate = 96_000
        if video:
            picture = file.add_stream("mpeg4", rate=25, width=16, height=16)
            for _ in range(25):
                file.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))))
            file.mux(picture.encode())
        frame = av.AudioFrame.from_ndarray(SOUND[None], "fltp", "mono")
        frame.sample_rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), round(delay * RATE)
        packets = [*track.encode(frame), *track.encode()]
        for packet in packets:
            if packet.pts * packet.time_base > 1 and jump:
                packet.pts = packet.dts = packet.pts + round(jump / packet.time_base)
        file.mux([packet for packet in packets if not gap[0] < packet.pts * packet.time_base < gap[1]])
    return path


def beeps(source):
    audio = audio_io.read(source)
    loud = np.flatnonzero(np.abs(audio.samples[:, 0]) > 0.3) / audio.rate
    return [loud[0], loud[loud > loud[-1] - 0.2][0]]


@pytest.mark.parametrize(
    "form",
    [("webm", "libopus"), ("ogg", "libopus"), ("ipod", "aac"), ("mpegts", "mp2"), ("asf", "wmav2")],
    ids=str,
)
def test_sound_keeps_its_time_across_a_drop_out(tmp_path, capsys, form):
    assert beeps(encode(tmp_path / "whole", *form)) == pytest.approx(BEEPS, abs=0.012)
    assert not capsys.readouterr().err
    assert beeps(encode(tmp_path / "gap", *form, gap=(1, 2))) == pytest.approx(BEEPS, abs=0.012)
    assert "drops out for" in capsys.readouterr().err


@pytest.mark.parametrize(
    "form", [("mp4", "aac"), ("matroska", "aac"), ("mpegts", "mp2"), ("asf", "wmav2")], ids=str
)
def test_sound_that_starts_after_the_picture_keeps_its_time(tmp_path, form):
    found = beeps(encode(tmp_path / "a", *form, delay=0.75, video=True))
    assert found == pytest.approx(np.add(BEEPS, 0.75), abs=0.005)


@pytest.mark.parametrize(
    ("shifts", "added"),
    [
        ([0.02, -0.02] * 10, 0),
        ([0] * 5 + [9] + [0] * 14, 0),
        ([0] * 10 + [0.5] * 10, 500),
        ([0] * 10 + [-0.25] * 10, -250),
        ([0] * 10 + [-1] * 10, 0),
        ([0] * 10 + [3600] * 10, 0),
    ],
    ids=["jitter", "one wrong", "gap", "overlap", "joined", "clock reset"],
)
def test_only_a_believable_jump_moves_the_sound(shifts, added):
    times = [number / 10 + shift * (number > 0) for number, shift in enumerate(shifts)]
    placed = Timeline(1000, "a").place((Frame(np.ones((100, 1)), time) for time in times), lead=0)
    assert sum(map(len, placed)) == 2000 + added


def test_a_jump_of_hours_is_left_out_with_a_warning(tmp_path, capsys):
    path = encode(tmp_path / "a", "matroska", "flac", jump=11 * 3600)
    assert len(audio_io.read(path).samples) == len(SOUND) and beeps(path) == pytest.approx(BEEPS, abs=0.002)
    assert "timestamps jump" in capsys.readouterr().err


def test_many_jumps_cannot_make_hours_of_a_short_sound():
    frames = (Frame(np.ones((100, 1)), number / 10 + 500 * (number // 10)) for number in range(200))
    assert sum(map(len, Timeline(1000, "a").place(frames, lead=0))) == 20_000 + 500_000


def unfinished(kind, counted):
    """A file whose header counts only its first samples."""

    def encoded(samples):
        soundfile.write(file := stdio.BytesIO(), samples, RATE, "PCM_16", format=kind)
        return file.getvalue()

    whole = encoded(SOUND)
    start = len(whole) - 2 * len(SOUND)
    return encoded(SOUND[:counted])[:start] + whole[start:]


@pytest.mark.parametrize("kind", ["WAV", "RF64"])
@pytest.mark.parametrize("counted", [0, RATE])
def test_a_header_that_a_recorder_left_unfinished_hides_nothing(kind, counted):
    np.testing.assert_allclose(audio_io.read(unfinished(kind, counted)).samples[:, 0], SOUND, atol=1e-4)


@pytest.mark.parametrize("kind", ["WAV", "W64", "AIFF", "CAF"])
def test_a_header_that_counts_too_few_samples_is_named(tmp_path, capsys, kind):
    (path := tmp_path / "a").write_bytes(unfinished(kind, RATE))
    assert len(audio_io.read(path).samples) >= RATE and "header is unfinished" in capsys.readouterr().err


@pytest.mark.parametrize("trailer", [b"LIST\xe8\3\0\0" + b"x" * 1000, b"ID3" + b"\7" * 999, bytes(999)])
def test_what_follows_the_samples_of_a_whole_file_is_not_sound(tmp_path, capsys, trailer):
    soundfile.write(path := tmp_path / "a.wav", SOUND, RATE)
    assert (
        len(audio_io.read(path.read_bytes() + trailer).samples) == len(SOUND) and not capsys.readouterr().err
    )


def test_damage_within_a_flac_file_moves_nothing(tmp_path, capsys):
    soundfile.write(path := tmp_path / "a.flac", SOUND, RATE)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 3] + bytes(9000) + whole[len(whole) // 2 :])
    assert beeps(path) == pytest.approx(BEEPS, abs=0.002) and "Warning" in capsys.readouterr().err


@pytest.mark.parametrize("form", [("mp3", "libmp3lame"), ("ac3", "ac3")], ids=str)
def test_a_gap_in_a_download_moves_nothing(tmp_path, form):
    content = bytearray(encode(tmp_path / "a", *form).read_bytes())
    content[12_000:24_000] = bytes(12_000)
    assert beeps(content) == pytest.approx(BEEPS, abs=0.03)


@pytest.mark.parametrize("codec", ["libmp3lame", "ac3", "pcm_s16le"])
def test_a_hole_in_an_avi_moves_nothing(tmp_path, codec):
    content = bytearray(encode(tmp_path / "a", "avi", codec).read_bytes())
    clean, start, stop = beeps(content), len(content) * 4 // 10, len(content) // 2
    content[start:stop] = bytes(stop - start)
    assert beeps(content) == pytest.approx(clean, abs=0.002)


@pytest.mark.parametrize("form", [("adts", "aac"), ("mp3", "libmp3lame"), ("wav", "libmp3lame")], ids=str)
def test_a_hole_that_cannot_be_measured_is_not_called_silence(tmp_path, capsys, form):
    content = bytearray(encode(path := tmp_path / "a", *form).read_bytes())
    content[12_000:18_000] = np.random.default_rng(0).bytes(6000)
    path.write_bytes(content)
    audio_io.read(path)
    warnings = capsys.readouterr().err
    assert "may be out of time" in warnings and "read as silence" not in warnings


@pytest.mark.parametrize("form", [("mpegts", "mp2"), ("mp2", "mp2"), ("ac3", "ac3")], ids=str)
def test_a_stream_that_stops_within_a_packet_gives_what_it_holds(tmp_path, capsys, form):
    audio_io.read(path := encode(tmp_path / "a", *form))
    assert not capsys.readouterr().err
    assert beeps(path.read_bytes()[:-100]) == pytest.approx(BEEPS, abs=0.012)


def test_samples_that_are_not_finite_are_counted_and_read_as_silence(tmp_path, capsys):
    soundfile.write(path := tmp_path / "a.wav", np.array([0.5, np.nan, -np.inf, 0.25]), RATE, "FLOAT")
    assert audio_io.read(path).samples[:, 0].tolist() == [0.5, 0, 0, 0.25]
    assert "2 of its 4 samples" in capsys.readouterr().err


@pytest.mark.parametrize("form", [("tta", "tta"), ("eac3", "eac3"), ("vob", "mp2")], ids=str)
def test_rarer_formats_are_read(tmp_path, form):
    assert beeps(encode(tmp_path / "a", *form)) == pytest.approx(BEEPS, abs=0.02)


def test_dts_is_read():
    frames = (Path(__file__).parents[1] / "fixtures/sine.dts").read_bytes()
    samples = audio_io.read(frames * 8).samples[:, 0]  # FFmpeg needs some frames to recognise a bare stream.
    assert np.abs(np.fft.rfft(samples[: len(samples) // 8], RATE)).argmax() == pytest.approx(1000, abs=5)


@pytest.mark.parametrize("form", [("flac", "flac"), ("ipod", "aac")], ids=str)
def test_bytes_file_objects_and_pipes_read_as_the_file_does(tmp_path, form):
    content = encode(path := tmp_path / "a", *form).read_bytes()
    just_written = stdio.BytesIO()
    just_written.write(content)
    os.mkfifo(fifo := tmp_path / "pipe")
    threading.Thread(target=fifo.write_bytes, args=[content], daemon=True).start()
    with path.open("rb") as file:
        for source in (content, bytearray(content), just_written, file, file, fifo):
            np.testing.assert_array_equal(read_mono(source, RATE)[:], read_mono(path, RATE)[:])
    with path.open() as text:
        for source, cause in [
            (file, "closed"),
            (text, "open as text"),
            (b"", "empty"),
            (b"?" * 99, "not readable"),
        ]:
            with pytest.raises(JaxslotsError, match=cause):
                audio_io.read(source)


def test_an_excerpt_is_exact_to_the_sample(tmp_path, monkeypatch):
    monkeypatch.setattr(audio_io, "_BLOCK", 5000)
    whole = audio_io.read(path := encode(tmp_path / "a", "ipod", "aac")).samples
    np.testing.assert_array_equal(audio_io.read(Source(path, 0.5, 1)).samples, whole[RATE // 2 :][:RATE])
    np.testing.assert_array_equal(audio_io.read(Source(path, 2, 60)).samples, whole[2 * RATE :])
