"""A config's data in one file, which is used where nothing else is, and may be a stranger's."""

import io
import json
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import soundfile

from jaxslots import api
from jaxslots.data import catalogue, data_file, packing
from jaxslots.data.songs.toy_songs import toy_bank
from jaxslots.errors import JaxslotsError
from jaxslots.music.synthesis import player
from tests.data.test_prepared import annotated, chords, piano, seen_by, speech, write_midi
from tests.helpers import finish, logged, make_task, mutations, start
from tests.test_docs import write_example
from tests.training.test_formats import FIXTURES, unpack

FIXTURE = FIXTURES / "data-1.zip"
BARE_MACHINE = """
import ctypes.util, socket, sys
from jaxslots.music.synthesis import single_notes
sys.modules["av"], ctypes.util.find_library, single_notes.DEBIAN_SOUNDFONTS = None, lambda name: None, ()
socket.getaddrinfo = None
"""


def singing(folder, soundfont):
    return "vocals:tiny", {}


def varied(folder, soundfont):
    return "musicslots:tiny", {"name": "varied_chords", "soundfonts": [], "synthetic_notes": 4, "chords": 20}


def replayed(folder, soundfont):
    toy_bank().save(folder / "bank")
    return "piano:tiny", {"bank": folder / "bank", "synthesised": 0.5}


def scores(folder, soundfont):
    toy_bank().save(folder / "bank")
    return "jointist:tiny", {
        "name": "midi_scores",
        "path": write_midi(folder / "midi", 3),
        "bank": folder / "bank",
    }


def flags(data):
    joined = {key: ",".join(map(str, its)) if isinstance(its, list) else its for key, its in data.items()}
    return [f"--config.data.{key}={value}" for key, value in joined.items()]


def decibels(signal, estimate):
    return 10 * np.log10(np.sum(signal**2) / np.sum((signal - estimate) ** 2))


@pytest.mark.parametrize("family", [chords, varied, speech, piano, replayed, annotated, singing, scores])
def test_every_family_gets_the_same_from_a_lossless_file_alone(family, cli, tmp_path, soundfont, monkeypatch):
    (folder := tmp_path / "sources").mkdir()
    config, data = family(folder, soundfont)
    data["dir"], file = folder / ".prepared", tmp_path / "data.zip"
    monkeypatch.setattr(packing, "_PART_BYTES", 100_000)
    cli("data", config, *flags(data), "-o", file, "--lossless")
    expected = seen_by(make_task(config, **{f"data__{key}": value for key, value in data.items()}))
    shutil.rmtree(folder)
    with zipfile.ZipFile(file) as archive:
        assert not any(bytes(tmp_path) in archive.read(name) for name in archive.namelist())
    monkeypatch.setattr(player, "library", None)
    np.testing.assert_equal(seen_by(make_task(config, data__path=file)), expected)


@pytest.mark.slow
def test_a_run_trains_resumes_and_is_scored_with_nothing_but_the_file(cli, tmp_path, soundfont):
    (font := tmp_path / "font.sf2").symlink_to(soundfont)
    data = {"name": "midi_songs", "path": write_midi(tmp_path / "midi", 3), "soundfonts": [font]}
    data |= {"renditions": 1, "rendition_seconds": 2, "held_out_seconds": 2}
    cli("data", "recognizer:tiny", *flags(data), "-o", file := tmp_path / "data.zip")
    run, moved = tmp_path / "run", shutil.copy(file, tmp_path / "moved")
    train = [
        "train",
        f"--workdir={run}",
        "--config.log_every=1",
        "--config.eval_every=0",
        "--config.model.layers=0",
    ]
    commands = [
        [*train, "recognizer:tiny", f"--config.data.path={file}", "--config.steps=1"],
        [*train, f"--config.data.path={moved}", "--config.steps=2"],
    ]
    shutil.move(data["path"], tmp_path / "away")
    font.unlink()
    prelude = f"{BARE_MACHINE}from jaxslots.cli.main import main\nassert not any(map(main, {commands}))"
    out, _ = finish(start("evaluate", run, "--json", prelude=prelude, JAXSLOTS_CACHE=str(tmp_path / "cache")))
    assert json.loads(out.splitlines()[-1])
    assert [row["step"] for row in logged(run) if row["step"]] == [1, 2]
    font.symlink_to(soundfont)
    original = (*flags({"path": tmp_path / "away", "soundfonts": [font]}), "--config.steps=5")
    assert "was trained on other data" in cli.error("train", "--workdir", run, *original)
    moved.unlink()
    assert "no such file; say where" in cli.error("evaluate", run)


def test_lossy_stems_stay_in_step_and_sum_to_the_mixture(cli, tmp_path, monkeypatch):
    """In stereo, with a stem 50 dB down, one that pauses, and a song that is cut between two parts."""
    rng, time = np.random.default_rng(0), np.arange(300_000) / 44_100
    tones = (
        np.sin(2 * np.pi * time[:, None, None] * rng.uniform(100, 2000, (3, 2)))
        * (time % 0.7 < 0.4)[:, None, None]
    )
    levels = {"vocals": 0.4 * (abs(time - 3.5) > 1.5)[:, None], "bass": 0.4, "drums": 0.001}
    (song := tmp_path / "songs/train/song").mkdir(parents=True)
    for number, (name, level) in enumerate(levels.items()):
        soundfile.write(song / f"{name}.wav", tones[:, number] * level, 44_100, "FLOAT")
    monkeypatch.setattr(packing, "_PART_BYTES", 2_000_000)
    data = {"name": "stem_songs", "path": tmp_path / "songs"}
    cli("data", "stems:tiny", *flags(data), "-o", file := tmp_path / "data.zip")
    original = make_task("stems:tiny", data__name="stem_songs", data__path=data["path"]).open("train")
    lossy = make_task("stems:tiny", data__path=file).open("train")
    assert lossy.fingerprint != original.fingerprint and lossy.songs.infos == original.songs.infos
    assert file.stat().st_size < 3 * 2 * 2 * len(time) / 10
    ours, theirs = (its.songs.read(0, 0, len(time) + 999) for its in (lossy, original))
    assert len(theirs.stems) == 3 and decibels(theirs.mixture, ours.mixture) > 20
    assert not ours.mixture[len(time) :].any()
    np.testing.assert_array_equal(ours.pitch, theirs.pitch)
    for name, stem in theirs.stems.items():
        assert decibels(stem, ours.stems[name]) > 20
        assert scipy.signal.correlate(ours.stems[name][:, 0], stem[:, 0]).argmax() == len(stem) - 1


def test_a_lossy_bank_has_a_fingerprint_of_its_own_and_chords_alone_keep_theirs(cli, tmp_path):
    cli("data", "musicslots:tiny", "-o", plain := tmp_path / "plain.zip")
    assert make_task("musicslots:tiny", data__path=plain).prepare() == make_task("musicslots:tiny").prepare()
    config, data = varied(None, None)
    cli("data", config, *flags(data), "-o", file := tmp_path / "varied.zip")
    original = make_task(config, **{f"data__{key}": value for key, value in data.items()})
    lossy = make_task(config, data__path=file)
    assert lossy.prepare() != original.prepare()
    assert 15 < decibels(original.dataset.bank.waveforms, lossy.dataset.bank.waveforms) < 60


def test_a_long_sound_does_not_overflow_the_vorbis_writer():
    content = data_file.encode([np.zeros((3_000_000, 1), np.float32)], 16_000, 1, lossless=False)
    assert soundfile.info(io.BytesIO(content)).frames == 3_000_000


def test_an_own_data_set_travels_and_needs_its_code(cli, tmp_path):
    code, file = write_example("docs/training/own-model.md", "hums.py", tmp_path), tmp_path / "hums.zip"
    try:
        cli("data", "jointist:tiny", "--code", code, "--config.data.name=hums", "-o", file)
        assert [song.name for song in make_task("jointist:tiny", data__path=file).songs("test").infos] == [
            "hum"
        ] * 2
    finally:
        del catalogue.OWN["hums"], catalogue.SONG_DATASETS["hums"]
    assert "--code" in cli.error("data", "jointist:tiny", f"--config.data.path={file}")


def test_another_file_is_replaced_only_on_request_and_only_by_a_whole_one(cli, tmp_path, monkeypatch):
    command = ("data", "jointist:tiny", f"--config.data.path={FIXTURE}", "-o", file := tmp_path / "data.zip")
    file.write_text("mine")
    assert "--overwrite" in cli.error(*command) and "takes a file" in cli.error(*command[:-1], tmp_path)
    with monkeypatch.context() as full:
        full.setattr(data_file, "encode", lambda *_: Path("/dev/full").write_bytes(bytes(1)))
        assert "No space left" in cli.error(*command, "--overwrite")
    assert file.read_text() == "mine" and [*tmp_path.iterdir()] == [file]
    cli(*command, "--overwrite")
    written = file.read_bytes()
    cli(*command)
    assert "--overwrite" in cli.error(*command, "--lossless") and file.read_bytes() == written


def test_a_file_of_version_1_opens(tmp_path):
    song = make_task("jointist:tiny", data__path=FIXTURE).songs("train").read(0)
    expected = np.load(unpack(FIXTURES / "songs-1.tar.gz", tmp_path) / "expected.npz")
    assert decibels(expected["mixture"], song.mixture) > 15
    np.testing.assert_allclose(song.notes.tolist(), expected["notes"].tolist(), 1e-6)


def test_a_file_serves_only_configs_that_want_its_data():
    assert api.get_config("recognizer:tiny", {"data.path": FIXTURE}).data.name == "own_songs"
    for config, settings, cause in (
        ("piano:tiny", {}, "made for 'jointist:tiny', and piano cannot use its own_songs"),
        ("jointist:paper", {}, "data.pedal was True and is now False"),
        (
            "jointist:tiny",
            {"data.held_out": "0,1"},
            r"data.held_out was \[0.05, 0.1\] and is now \[0.0, 1.0\]",
        ),
    ):
        with pytest.raises(JaxslotsError, match=cause):
            api.get_config(config, {"data.path": FIXTURE, **settings})


def edited(source, target, ending, change):
    """A copy of a data file, in which `change` has replaced the content of the members with this ending."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith(ending) else old.read(name))
    return target


def replacing(pattern, text):
    return lambda content: re.sub(pattern.encode(), text.encode(), content)


def claiming_hours(content):
    flac = bytearray(data_file.encode([np.zeros((9, 1))], 16_000, 1, lossless=True))
    flac[22:26] = (2**31).to_bytes(4)  # The number of samples in its STREAMINFO.
    return flac


@pytest.mark.parametrize(
    ("ending", "change", "cause"),
    [
        (data_file.INDEX, replacing('"format_version": 1', '"format_version": 2'), "upgrade"),
        (data_file.INDEX, replacing('"fingerprint": "', '"fingerprint": "../../'), "damaged"),
        (data_file.INDEX, replacing('"test"', '"../../test"'), "unknown split"),
        (data_file.INDEX, replacing('"rate": 16000', '"rate": 1'), "impossible"),
        ("metadata.json", replacing('"samples": ', '"samples": 999'), "not those of its songs"),
        ("metadata.json", lambda content: content + b" " * (2 << 20), "far more"),
        ("part.json", replacing(r'"stems": \[\d+', '"stems": [2000000000'), "far more"),
        ("sound", claiming_hours, "far more"),
        ("sound", lambda content: content[:-500], "damaged"),
        ("notes.bin", lambda content: content[8:], "too few or too many notes"),
        ("notes.bin", lambda content: content[:-8] + np.float64(99).tobytes(), "a note in its own_songs"),
        ("metadata.json", replacing(r'"instruments": \[', '"instruments": [99, '), "an instrument"),
    ],
)
def test_a_strangers_file_is_refused_and_leaves_nothing(ending, change, cause, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxslots.io.files.MOST_TEXT_BYTES", 1 << 20)
    file = edited(FIXTURE, tmp_path / "data.zip", ending, change)
    with pytest.raises(JaxslotsError, match=cause):
        make_task("jointist:tiny", data__path=file, data__dir=tmp_path / "a/b/c").prepare()
    assert [path for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".lock"] == [file]


def test_a_strangers_file_names_no_other_file_and_no_other_setting(cli, tmp_path):
    cli("data", "musicslots:tiny", "-o", file := tmp_path / "data.zip")
    bad = edited(
        file, tmp_path / "bank.zip", data_file.INDEX, replacing('"bank_copy": "', '"bank_copy": "../..')
    )
    assert "not a path inside it" in cli.error("data", "musicslots:tiny", f"--config.data.path={bad}")
    more = replacing('}, "chosen"', ', "dir": "/elsewhere", "workers": 999}, "chosen"')
    data = api.get_config("musicslots:tiny", {"data.path": edited(file, bad, data_file.INDEX, more)}).data
    assert (data.dir, data.workers) == ("", 0)


def test_a_strangers_labels_are_refused_when_it_is_opened(cli, tmp_path):
    config, data = annotated(tmp_path / "songs", None)
    cli("data", config, *flags(data), "-o", file := tmp_path / "data.zip")
    for pattern, text in ('"C"', '"C:what"'), ('"C"', "7"), ('"beats": null', '"beats": [["x", 1]]'):
        bad = edited(file, tmp_path / "bad.zip", "metadata.json", replacing(pattern, text))
        assert "damaged" in cli.error("data", config, f"--config.data.path={bad}")


def test_a_damaged_file_gives_the_same_songs_or_an_error(tmp_path):
    whole, refused = make_task("jointist:tiny", data__path=FIXTURE).songs("train").read(0).mixture, 0
    for number, content in enumerate([b"", FIXTURE.read_bytes()[:-1], *mutations(FIXTURE.read_bytes(), 40)]):
        (file := tmp_path / f"{number}.zip").write_bytes(content)
        try:
            task = make_task("jointist:tiny", data__path=file, data__dir=tmp_path / f"{number}")
            np.testing.assert_array_equal(task.songs("train").read(0).mixture, whole)
        except JaxslotsError:
            refused += 1
            assert not any(path.is_dir() for path in tmp_path.glob(f"{number}/unpacked/*"))
    assert refused > 20
