"""Files as users have them, at the reader that every command shares."""

import os
import re
import subprocess
import sys
import threading
import tracemalloc

import av
import numpy as np
import pytest
import soundfile

from benchmarks.file_forms import FORMS, Form
from jaxslots.errors import JaxslotsError
from jaxslots.inference.mono import read_mono
from jaxslots.io import audio as audio_io
from jaxslots.io import buffer, progress
from tests.helpers import mutations

RATE = 16_000
TIMES = np.arange(RATE) / RATE
SWEEP = (0.5 * np.sin(2 * np.pi * (200 + 900 * TIMES) * TIMES) * np.sin(np.pi * TIMES)).astype("f")
NOISE = np.random.default_rng(0).normal(0, 0.1, 2 * RATE).astype("f")
KINDS = {
    **{name: Form(name.upper(), None, RATE) for name in ("wav", "rf64", "w64", "aiff", "flac", "ogg", "mp3")},
    "m4a": Form("ipod", "aac", RATE),
    "faststart": Form("ipod", "aac", RATE, options={"movflags": "faststart"}),
    "aac": Form("adts", "aac", RATE),
    "mkv": Form("matroska", "aac", RATE, video=True),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_sound_at_the_same_time(tmp_path, monkeypatch, name):
    monkeypatch.setattr(audio_io, "_BLOCK", 5000)
    mono = read_mono(FORMS[name].write(tmp_path / name, SWEEP, RATE), RATE)
    assert len(mono) == RATE and mono.seconds == 1
    error = mono.at_unit_power()[:] - SWEEP / SWEEP.std()
    assert error.std() < (0.002 if FORMS[name].container in ("WAV", "FLAC", "AIFF") else 0.2)


@pytest.mark.parametrize("kind", KINDS)
def test_a_truncated_file_gives_what_it_holds_and_says_what_is_missing(tmp_path, capsys, kind):
    whole = KINDS[kind].write(path := tmp_path / "a", np.tile(NOISE, 3), RATE).read_bytes()
    clean = audio_io.read(path).samples
    assert len(clean) >= 6 * RATE and not capsys.readouterr().err
    path.write_bytes(whole[: len(whole) * 2 // 3])
    if kind == "m4a":  # Its index is at its end.
        with pytest.raises(JaxslotsError, match=r"a: not readable.*truncated"):
            audio_io.read(path)
        return
    held, warning = audio_io.read(path).samples, capsys.readouterr().err
    assert 2.5 * RATE < len(held) < 4.2 * RATE
    assert "a: truncated" in warning or kind == "ogg"  # It states no length, and its last whole page decodes.
    np.testing.assert_allclose(held[:-2000], clean[: len(held) - 2000], atol=1e-4)
    if kind not in ("ogg", "aac"):  # They declare no length.
        stated = 7 if KINDS[kind].video else 6  # The picture outlasts the sound.
        missing = float(re.search(r"([\d.]+) s are missing", warning)[1])
        assert missing == pytest.approx(stated - len(held) / RATE, abs=0.35)


@pytest.mark.parametrize("size", [0xFFFFFFFF, 0x7FFFF000])
def test_a_wav_of_unknown_length_reads_whole_from_a_file_and_from_a_pipe(tmp_path, size):
    whole = Form(rate=RATE, gains=(1, -1)).write(path := tmp_path / "a", SWEEP, RATE).read_bytes()
    at = whole.index(b"data") + 4
    path.write_bytes(content := whole[:at] + size.to_bytes(4, "little") + whole[at + 4 :])
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    for source in (path, pipe):
        np.testing.assert_allclose(read_mono(source, RATE)[:], SWEEP, atol=1e-4)


@pytest.mark.parametrize("kind", ["mp3", "ogg"])
def test_files_joined_end_to_end_read_to_the_end(tmp_path, kind):
    parts = [KINDS[kind].write(tmp_path / "a", SWEEP, RATE).read_bytes() for _ in range(2)]
    (tmp_path / "a").write_bytes(b"".join(parts))
    assert 2 <= read_mono(tmp_path / "a", RATE).seconds < 2.3


def test_an_mp3_that_declares_no_length_is_not_cut_at_a_guess(tmp_path):
    whole = KINDS["mp3"].write(path := tmp_path / "a", np.r_[NOISE[:4000], 0 * NOISE], RATE).read_bytes()
    path.write_bytes(whole[whole.index(whole[:2], 200) :])  # Without its first frame, which is the header.
    assert soundfile.info(path).duration < 2 < read_mono(path, RATE).seconds


def test_a_damaged_packet_becomes_silence_and_later_sound_keeps_its_time(tmp_path, capsys):
    clean = audio_io.read(KINDS["m4a"].write(path := tmp_path / "a", SWEEP, RATE)).samples
    with av.open(path) as container:
        at = list(container.demux())[4].pos
    path.write_bytes((whole := path.read_bytes())[:at] + b"\x60" * 8 + whole[at + 8 :])
    np.testing.assert_allclose(audio_io.read(path).samples[8000:], clean[8000:], atol=0.01)
    assert "damaged" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text",
    [
        "ffconcat version 1.0\nfile real.m4a\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nreal.m4a\n#EXT-X-ENDLIST\n",
    ],
)
def test_a_playlist_opens_no_other_file(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    KINDS["m4a"].write(tmp_path / "real.m4a", SWEEP, RATE)
    (tmp_path / "list.m3u8").write_text(text)
    with pytest.raises(JaxslotsError, match="not readable as"):
        audio_io.read("list.m3u8")


def test_a_video_without_sound_says_so(tmp_path):
    with av.open(tmp_path / "a.mp4", "w") as container:
        picture = container.add_stream("mpeg4", width=16, height=16)
        container.mux([*picture.encode(av.VideoFrame(16, 16, "yuv420p")), *picture.encode()])
    with pytest.raises(JaxslotsError, match="no sound track"):
        audio_io.read(tmp_path / "a.mp4")


def test_arrays_and_the_note_bank_need_no_pyav():
    code = (
        "import sys; sys.modules['av'] = None\n"
        "import numpy as np\n"
        "from jaxslots.io import audio, encoder\n"
        "import jaxslots.music.bank\n"
        "assert audio.read((np.zeros(99), 8000)).shape.length == 99"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_blocks_are_bounded_in_bytes_whatever_the_channels(tmp_path):
    sound = np.random.default_rng(0).integers(-9999, 9999, (40_000, 64), np.int16)
    soundfile.write(tmp_path / "a.wav", sound, 768_000)
    for source in (tmp_path / "a.wav", (sound, 768_000)):
        blocks = list(audio_io.stream(source)[1])
        assert max(block.nbytes for block in blocks) < 2 << 20
        np.testing.assert_array_equal(np.concatenate(blocks), sound / 2**15)


@pytest.mark.parametrize("rate", [RATE, 48_000])
def test_opus_keeps_the_rate_that_it_was_recorded_at(tmp_path, rate):
    path = Form("OGG", "OPUS", rate).write(tmp_path / "a", SWEEP, RATE)
    audio = audio_io.read(path)
    assert audio.rate == rate and len(audio.samples) == rate
    assert (audio.samples[:, 0] - audio_io.resample(SWEEP, RATE, rate)).std() < 0.1 * SWEEP.std()


@pytest.mark.parametrize(
    ("form", "sound", "cause"),
    [
        (Form(rate=RATE), SWEEP[:0], "no samples"),
        (Form(rate=RATE), np.full(200_000, np.inf), "not finite"),
        (Form(rate=RATE), SWEEP * 1e38, "beyond 1e\\+30"),
        (Form(rate=999), SWEEP, "from 1000 to 768000, not 999"),
        (Form(rate=768_001), SWEEP[:9], "from 1000 to 768000"),
        (Form(gains=(1,) * 65), SWEEP[:9], "65 channels, over the limit of 64"),
    ],
)
def test_bad_samples_and_passed_limits_are_named(tmp_path, form, sound, cause):
    with pytest.raises(JaxslotsError, match=f"a: .*{cause}"):
        read_mono(form.write(tmp_path / "a", sound, RATE), RATE)


def test_too_long_a_file_is_refused_by_its_header_or_else_when_the_limit_is_passed(tmp_path, monkeypatch):
    content = bytearray(KINDS["flac"].write(path := tmp_path / "a", SWEEP, RATE).read_bytes())
    content[22:26] = (13 * 3600 * RATE).to_bytes(4)
    path.write_bytes(content)
    with pytest.raises(JaxslotsError, match="limit of 12 hours"):
        audio_io.stream(path)
    monkeypatch.setattr(audio_io, "MAX_HOURS", 0.5 / 3600)
    with pytest.raises(JaxslotsError, match="limit of"):
        audio_io.read(KINDS["aac"].write(path, SWEEP, RATE))


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_files_are_refused_or_read_and_never_crash(tmp_path, kind):
    whole, refused = KINDS[kind].write(path := tmp_path / "a", NOISE[:4000], RATE).read_bytes(), 0
    for content in mutations(whole, int(os.environ.get("JAXSLOTS_FUZZ", 25))):
        path.write_bytes(content)
        try:
            assert np.isfinite(read_mono(path, RATE)[:]).all()
        except JaxslotsError as error:
            refused += str(error).startswith(f"{path}: ")
    assert refused


def test_a_long_file_takes_no_more_memory_and_does_not_drift(tmp_path, monkeypatch):
    monkeypatch.setattr(buffer, "_HELD_BYTES", 1000)
    peaks = []
    for seconds in (30, 150):
        sound = np.zeros(seconds * 22_050, "f")
        sound[-22_050] = 0.9
        soundfile.write(path := tmp_path / "a.wav", sound, 22_050)
        tracemalloc.start()
        mono = read_mono(path, RATE)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert mono[:].argmax() == (seconds - 1) * RATE and len(mono) == seconds * RATE
    assert peaks[1] < 1.1 * peaks[0]


def test_no_room_for_temporary_files_names_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(buffer, "_HELD_BYTES", 1000)
    monkeypatch.setattr(buffer, "temporary_folder", lambda: str(tmp_path / "absent"))
    with pytest.raises(JaxslotsError, match="set TMPDIR"):
        read_mono((SWEEP, RATE), RATE)


@pytest.mark.parametrize("terminal", [True, False])
def test_only_long_work_shows_its_progress(monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    for seconds in (3600, 0):
        monkeypatch.setattr(progress, "_BAR_AFTER_SECONDS", seconds)
        monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", seconds)
        assert list(progress.bar(iter("ab"), "reading", 2)) == ["a", "b"]
        out, err = capsys.readouterr()
        assert not out and ("reading: " in err and "%" in err) == (seconds == 0)
